"""Imports and calls users' own code, which is named as `file.py:Name` or `package.module:Name`, or given as an object.

Whoever calls `resolve` has made sure that the name is trusted: it came from the user, or from a file that they trust.
"""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from eegdl.errors import EegdlError, suggestion
from eegdl.shortage import raise_if_shortage

UNTRUSTED = "untrusted:"  # put before a name that a model file gave, and that prediction does not need
_LONGEST_SHOWN_VALUE = 40  # characters: an error leaves out arguments of this length or more
_OBJECTS_BY_NAME: dict[str, list[weakref.ref[Any]]] = {}  # an object, and after it its unpickled copies
_IMPORTED_FILES: dict[tuple[Path, bytes], ModuleType] = {}  # by path, and by a digest of the contents


def has_name_after_colon(text: str) -> bool:
    r"""Return True for `module:Name` and `C:\net.py:Name`, but not for `C:\net.py`, whose colon is its drive's."""
    _, colon, name = text.rpartition(":")
    return bool(colon) and not name.startswith(("\\", "/"))


def is_code(name: str) -> bool:
    """Return whether it names a user's code, and not something of eegdl's or braindecode's."""
    return has_name_after_colon(name) and not name.lower().startswith("braindecode:")


def anchored(name: str) -> str:
    """Return the name with the whole path of its file, so that it means the same from any folder."""
    source, _, attribute = name.rpartition(":")
    if name.startswith(UNTRUSTED) or not source.endswith(".py"):
        return name
    return f"{Path(source).expanduser().absolute()}:{attribute}"


def _source_of(definition: Any) -> str:
    """Return the module of a class or function. A file found only by its path, or beside a script, gives that path."""
    module_name: str = definition.__module__
    file = getattr(sys.modules.get(module_name), "__file__", None) or ""
    is_in_package = "." in module_name or Path(file).stem == "__init__"
    if is_in_package or module_name == "__main__" or "site-packages" in file or not file.endswith(".py"):
        return module_name
    return file


def name_of(value: Any) -> str:
    """Return a name by which `resolve` finds a class, function or instance for as long as it lives.

    It ends in a mark: `#` and the object's id.
    """
    definition = value
    if not inspect.isclass(value) and not inspect.isfunction(value):
        definition = type(value)
    name = f"{_source_of(definition)}:{definition.__qualname__}#{id(value):x}"
    adopt({name: value})
    return name


def without_mark(name: str) -> str:
    """Return a name from `name_of` without the object's id: that of its class, which another process can import."""
    return re.sub(r"#[0-9a-f]+$", "", name)


def _living(name: str) -> list[Any]:
    """Return the objects of this name that still exist, the newest last."""
    objects = [reference() for reference in _OBJECTS_BY_NAME.get(name, [])]
    return [value for value in objects if value is not None]


def is_user_object(name: str) -> bool:
    """Return whether the name stands for an object of this process."""
    return bool(_living(name))


def user_objects(names: Iterator[str]) -> dict[str, Any]:
    """Return the objects of this process that any of these names stand for, to `adopt` in another."""
    return {name: _living(name)[-1] for name in names if is_user_object(name)}


def adopt(objects: Mapping[str, Any]) -> None:
    """Let `resolve` find the objects that `user_objects` gave in another process."""
    for name, value in objects.items():
        others = [other for other in _living(name) if other is not value]
        _OBJECTS_BY_NAME[name] = [weakref.ref(each) for each in [*others, value]]


@contextmanager
def _on_import_path(folder: Path) -> Iterator[None]:
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _locate(file: Path) -> Path:
    """Return the file's whole path, or if it is gone, that of a file of its name in the current folder."""
    for candidate in (file, Path(file.name)):
        if candidate.is_file():
            return candidate.resolve()
    raise EegdlError(f"The file {file} does not exist. Put it back, or in the current folder.")


def _is_name_taken(file: Path) -> bool:
    """Return whether the file's stem names a module that Python has imported, or would import from elsewhere."""
    namesake = sys.modules.get(file.stem)
    if namesake is not None:
        return namesake not in _IMPORTED_FILES.values()
    if not file.stem.isidentifier():
        return False
    spec = importlib.util.find_spec(file.stem)
    return spec is not None and spec.origin != str(file)


def _run_as_module(file: Path) -> ModuleType:
    name = file.stem
    if _is_name_taken(file):
        name += f"_{hashlib.sha256(bytes(file)).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        with _on_import_path(file.parent):
            # Not from cached bytecode, which misses an edit of the same size within the same second.
            code = compile(file.read_bytes(), file, "exec", dont_inherit=True)
            exec(code, vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module


def _import_file(file: Path) -> ModuleType:
    """Return the file's module: the one that the user has imported, or else one for each version of its contents."""
    file = _locate(file)
    key = (file, hashlib.sha256(file.read_bytes()).digest())
    namesake = sys.modules.get(file.stem)
    if namesake is not None and namesake not in _IMPORTED_FILES.values():
        namesake_file = getattr(namesake, "__file__", None) or ""
        if Path(namesake_file).resolve() == file:
            return namesake
    if key not in _IMPORTED_FILES:
        _IMPORTED_FILES[key] = _run_as_module(file)
    module = _IMPORTED_FILES[key]
    sys.modules[module.__name__] = module
    return module


def has_changed(name: str) -> bool:
    """Return whether the name's file has been edited or removed since `resolve` imported it."""
    file = Path(without_mark(name).rpartition(":")[0]).resolve()
    digests = [digest for imported, digest in _IMPORTED_FILES if imported == file]
    if not digests:
        return False
    return not file.is_file() or hashlib.sha256(file.read_bytes()).digest() not in digests


@contextmanager
def _keeping_default_dtype() -> Iterator[None]:
    """Undo a `torch.set_default_dtype` of the user's file, which would hold for eegdl's own tensors too."""
    torch = sys.modules.get("torch")
    default = torch.get_default_dtype() if torch else None
    try:
        yield
    finally:
        if torch:
            torch.set_default_dtype(default)


def module_of(name: str) -> ModuleType:
    """Import the file or module before the colon."""
    if name.startswith(UNTRUSTED):
        raise EegdlError(
            f"Training this model again would run {name.removeprefix(UNTRUSTED)}, which its file names. If you trust "
            "that code, add --trust, or load it with trust=True."
        )
    if not has_name_after_colon(name):
        raise EegdlError(f"Cannot import {name}: it names no class or function. Write FILE.py:NAME or MODULE:NAME.")
    source, _, _ = without_mark(name).rpartition(":")
    try:
        with _on_import_path(Path.cwd()), _keeping_default_dtype():
            if source.endswith(".py"):
                return _import_file(Path(source))
            return importlib.import_module(source)
    except EegdlError:
        raise
    except (Exception, SystemExit) as error:
        raise_if_shortage(error, f"importing {source}")
        raise EegdlError(f"Cannot import {source}: {type(error).__name__}: {error}") from error


def resolve(name: str) -> Any:
    """Return the object that a name stands for, and import its code if need be."""
    if objects := _living(name):
        return objects[-1]
    module = module_of(name)
    source, _, attribute = without_mark(name).rpartition(":")
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        if source == "__main__" or "<" in attribute:  # as in `<locals>` and `<lambda>`
            advice = "Define it at the top level of a file."
        else:
            public_callables = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
            advice = suggestion(attribute, public_callables)
        raise EegdlError(f"{source} has no '{attribute}'. {advice}") from None


def imported_names(file: Path, package: str | None) -> Iterator[str]:
    """Yield the modules that the import statements of a file may mean."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # it is compiled, or is being edited
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            as_written = "." * node.level + (node.module or "")
            yield importlib.util.resolve_name(as_written, package)


def arguments_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of its parameters; none if it has no signature."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def call(function: Callable[..., Any], what: str, offered: Mapping[str, Any], *first: Any, **options: Any) -> Any:
    """Call `function` with `first` and `options`, and with those of the `offered` arguments that it names.

    what: its name, for an error.
    """
    keywords = {name: offered[name] for name in arguments_of(function) if name in offered}
    keywords.update(options)
    try:
        return function(*first, **keywords)
    except EegdlError:
        raise
    except Exception as error:
        raise_if_shortage(error, f"building {without_mark(what)}")
        shown = [f"{key}={value!r}" for key, value in keywords.items() if len(repr(value)) < _LONGEST_SHOWN_VALUE]
        failure = f"{without_mark(what)} cannot be built"
        if shown:
            failure += f" with {', '.join(shown)}"
        raise EegdlError(f"{failure}: {type(error).__name__}: {error}") from error
