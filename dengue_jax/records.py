"""What goes into or comes out of JSON and TOML, where a value can be of any kind."""

from typing import Any, TypeAlias

# A summary, a spec, or the options of a stored result.
Record: TypeAlias = dict[str, Any]
