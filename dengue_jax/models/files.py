"""Importing a user's model file as `python file.py` would, so that its neighbours are found."""

import hashlib
import importlib
import sys
from pathlib import Path
from types import ModuleType

from dengue_jax.errors import InputError

# Each file's module, with the text of the file and of its neighbours at the time.
_imported: dict[Path, tuple[ModuleType, dict[Path, bytes]]] = {}
_neighbours: set[str] = set()
_folders: list[str] = []


def import_file(path: Path) -> ModuleType:
    """Asking twice gives the same classes, and so their compiled code, until a file is edited."""
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Check the path.")
    file = path.resolve()
    if file in _imported:
        module, texts = _imported[file]
        if all(each.is_file() and each.read_bytes() == text for each, text in texts.items()):
            return module
    # Another model's neighbours may have the same names.
    while _neighbours:
        sys.modules.pop(_neighbours.pop(), None)
    before = set(sys.modules)
    try:
        module = _execute(file)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} fails to import: {type(error).__name__}: {error}. "
            f"Run `python {path}` to see where."
        ) from error
    finally:
        new = {name: sys.modules[name] for name in sys.modules.keys() - before}
        _neighbours.update(name for name, each in new.items() if _is_beside(file, name, each))
    sources = [Path(text) for name in _neighbours if (text := new[name].__file__)]
    _imported[file] = module, {each: each.read_bytes() for each in (file, *sources)}
    return module


def _execute(file: Path) -> ModuleType:
    name, folder = f"_dengue_jax_user_{hashlib.sha256(bytes(file)).hexdigest()[:16]}", file.parent
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry not in _folders)]
    importlib.invalidate_caches()
    # Cached bytecode goes by the second and the size, and would miss a quick edit.
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    finally:
        sys.dont_write_bytecode = writes
        sys.path.remove(str(folder))
    # For imports inside methods. It comes last, where it can hide no library.
    _folders[:] = [] if str(folder) in sys.path else [str(folder)]
    sys.path += _folders
    return module


def _is_beside(file: Path, name: str, module: ModuleType) -> bool:
    """Whether it was found in the file's folder, and not, say, in an environment below that."""
    top = file.parent / name.partition(".")[0]
    places = [
        getattr(module, "__file__", None),
        *getattr(module, "__dict__", {}).get("__path__", ()),
    ]
    return top.name != "dengue_jax" and any(
        Path(place) == top.with_suffix(".py") or Path(place).is_relative_to(top)
        for place in places
        if isinstance(place, str)
    )
