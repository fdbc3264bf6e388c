"""Writing and reading files: atomic outputs, stored results and TOML specs."""
