"""What the site adds to the pages of docs/, which are written to be read on a git host too.

- README.md is the home page.
- A file outside docs/ that a page links to gets a page of its own, under repository/.
- Each row of the table in reference.md becomes a page of docstrings.
- commands.md is completed from the commands themselves.
"""

import enum
import html
import inspect
import posixpath
import re
import typing
from collections.abc import Iterator
from pathlib import Path

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import dengue_jax as dj
from dengue_jax.cli.app import app
from dengue_jax.models.registry import BUILT_IN

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
ROW = re.compile(r"^\| ([^|`]+) \| (`.*`) \|$", re.M)
NAME = re.compile(r"`([\w.]+)`")
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry["Python reference"] for entry in config.nav if "Python reference" in entry)
    section += [{subject: _subject_page(subject)} for subject in _subjects()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {"index.md": _read("README.md")}
    for path in _linked_files():
        pages[_page_of(path)] = _shown(path)
    kinds = _returned_kinds()
    for subject, names in _subjects().items():
        entries = (_entry(name, kinds) for name in names)
        pages[_subject_page(subject)] = "\n\n".join([f"# {subject}", *entries])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    name = page.file.src_uri
    if name == "commands.md":
        markdown = _without_git_note(markdown) + "\n".join(_commands())
    if name == "reference.md":
        markdown = ROW.sub(_linked_row, _without_git_note(markdown))
    if "/" in name:
        return markdown
    source = "README.md" if name == "index.md" else f"docs/{name}"
    return LINK.sub(lambda link: _page_of(_target(source, link[0])), markdown)


def on_page_content(content: str, **_: object) -> str:
    """Browsers would break a line after a flag's dashes."""
    return re.sub(r"<code>(?=--[^<]{1,28}</code>)", '<code class="flag">', content)


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _without_git_note(markdown: str) -> str:
    """A quotation tells readers on a git host where to find what the site has in its place."""
    return re.sub(r"^>.*\n?", "", markdown, flags=re.M) + "\n"


# Links


def _target(source: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _page_of(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path == "README.md":
        return "index.md"
    # MkDocs leaves out names that start with a dot, and takes a README for a folder's index.
    return f"repository/{re.sub(r'[/.]', '-', path)}.md"


def _linked_files() -> list[str]:
    sources = ["README.md", *(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
    targets = {_target(source, link) for source in sources for link in LINK.findall(_read(source))}
    outside = (path for path in targets if _page_of(path).startswith("repository/"))
    return sorted(path for path in outside if (ROOT / path).is_file())


def _shown(path: str) -> str:
    if path.endswith(".md"):
        return _read(path)
    language = LANGUAGES.get(Path(path).suffix, "text")
    return f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n````{language}\n{_read(path)}\n````\n"


# The reference


def _subjects() -> dict[str, list[str]]:
    rows = ROW.findall(_read("docs/reference.md"))
    return {subject: NAME.findall(names) for subject, names in rows}


def _subject_page(subject: str) -> str:
    return f"reference/{'-'.join(re.findall(r'[a-z]+', subject.lower()))}.md"


def _linked_row(row: re.Match) -> str:
    page = _subject_page(row[1])
    return f"| [{row[1]}]({page}) | {NAME.sub(lambda x: f'[{x[0]}]({page}#{x[1]})', row[2])} |"


def _returned_kinds() -> dict[str, type]:
    """The package's classes that the public names' annotations lead to, by name."""
    kinds: dict[str, type] = {}

    def follow(value: object) -> None:
        if inspect.isfunction(value):
            follow(value.__annotations__.get("return"))
        elif parts := typing.get_args(value):
            for part in parts:
                follow(part)
        elif inspect.isclass(value) and value.__module__.startswith("dengue_jax"):
            if value.__name__ in kinds:
                return
            kinds[value.__name__] = value
            for base in value.__mro__:
                for name, hint in inspect.get_annotations(base).items():
                    follow(None if name.startswith("_") else hint)

    for name in dj.__all__:
        follow(getattr(dj, name))
    return kinds


def _entry(name: str, kinds: dict[str, type]) -> str:
    public = name.startswith("dj.")
    path = f"dengue_jax{name[2:]}" if public else f"{kinds[name].__module__}.{name}"
    entry = f'<a id="{name}"></a>\n\n::: {path}\n    options:\n'
    entry += f"      heading: {name}\n      toc_label: {name}\n"
    if name.startswith("dj.models."):
        entry += "      members: false\n      inherited_members: false\n\n"
        entry += _parameters(getattr(dj.models, name.removeprefix("dj.models.")))
    return entry


def _parameters(kind: type[dj.Model]) -> str:
    """A built-in model's declarations say more than its class's members would."""
    model = kind()
    (name,) = (name for name, built_in in BUILT_IN.items() if built_in is kind)
    rows = [
        (f"`{key}`", _default(getattr(model, key)), info.unit, info.range_text, info.meaning)
        for key, info in model.parameter_info().items()
    ]
    return (
        f"Commands call it `{name}`. Its time unit is the {model.time_unit}, and its compartments "
        f"are {', '.join(f'`{each}`' for each in model.compartments)}.\n\n"
        + _table(("Parameter", "Default", "Unit", "Range", "Meaning"), rows)
    )


def _default(value: object) -> str:
    if isinstance(value, dj.Schedule):
        return f"a {type(value).__name__}"
    return "by stratum" if getattr(value, "ndim", 0) else f"{float(value):.5g}"


def _table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = [headings, ("---",) * len(headings), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


# The commands


def _commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        usage = [_value(p) if p.required else f"[{_value(p)}]" for p in arguments]
        rows = [
            (_spelling(p), _option_default(p), html.escape(p.help or "").replace("*", r"\*"))
            for p in (*arguments, *(p for p in command.params if p not in arguments))
        ]
        yield f"## `{name}`\n\n{inspect.cleandoc(command.help)}\n"
        yield f"```text\n{' '.join(['dengue-jax', name, *usage, '[OPTIONS]'])}\n```\n"
        yield _table(("Option", "Default", "Meaning"), rows)


def _value(option: typing.Any) -> str:
    if isinstance(option.default, enum.Enum):
        return "|".join(choice.value for choice in type(option.default))
    named = option.name if option.param_type_name == "argument" else "value"
    return (option.metavar or named.upper()).strip("[]")


def _spelling(option: typing.Any) -> str:
    if option.param_type_name == "argument":
        return f"`{_value(option)}`"
    flags = ", ".join(f"`{flag}`" for flag in (*option.opts, *option.secondary_opts))
    return flags if option.is_flag else f"{flags} `{_value(option)}`"


def _option_default(option: typing.Any) -> str:
    if option.required:
        return "required"
    if option.default is None or option.default is False:
        return ""
    shown = option.opts[0] if option.default is True else option.default
    return f"`{getattr(shown, 'value', shown)}`"
