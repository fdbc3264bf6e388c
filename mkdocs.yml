# `python go.py docs` builds this into site/, which opens from the disk with no server or network.
site_name: dengue_jax
site_description: Differentiable dengue models in JAX

nav:
  - Home: index.md # Made from README.md by the hooks.
  - Tutorials:
      - From counts to a decision: tutorial-analyst.md
      - From equations to a posterior: tutorial-modeller.md
  - Working with counts:
      - Your data: data.md
      - Calibration: calibration.md
      - Fitting: fitting.md
      - Several streams: streams.md
      - Forecasts: forecasts.md
      - Many places: places.md
      - Interventions: interventions.md
  - Working with models:
      - Built-in models: models.md
      - Your own model: your-model.md
      - Strata: strata.md
      - Thresholds and bifurcations: analysis.md
      - Sensitivity: sensitivity.md
      - Sweeps and clusters: sweeps.md
  - Results:
      - Jakarta's options: options.md
      - The papers' results: papers.md
      - Benchmarks: benchmarks.md
  - Help:
      - Troubleshooting: troubleshooting.md
      - Sizes, disks and shared folders: limits.md
      - Glossary: glossary.md
      - Upgrading from 0.1.0: upgrading.md
      - Commands: commands.md
  - Python reference: # The hooks add a page for each row of this one's table.
      - All names: reference.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
      - Native kernels: kernels.md

hooks:
  - docs/site/hooks.py
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Web fonts would need the network.
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
extra_css:
  - site/manual.css
extra:
  generator: false
  polyfills:
    - site/iframe-worker.js # Without a script of this name, the offline plugin links to a CDN's.

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true # The style sheet tells output from code by it.
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options:
              warnings: false # Docstrings describe only the arguments that need it.
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
