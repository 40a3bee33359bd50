"""Users' own code, named as `file.py:Name` or `package.module:Name`, or given as an object.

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

UNTRUSTED = "untrusted:"  # put before a name that a model file gave, and that prediction does not need
_GIVEN: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()
_FILES: dict[tuple[Path, bytes], ModuleType] = {}


def has_name_after_colon(text: str) -> bool:
    r"""True of `module:Name` and `C:\net.py:Name`, but not of `C:\net.py`, whose only colon is its drive's."""
    _, colon, name = text.rpartition(":")
    return bool(colon) and not name.startswith(("\\", "/"))


def is_code(name: str) -> bool:
    return has_name_after_colon(name) and not name.lower().startswith("braindecode:")


def anchored(name: str) -> str:
    """With the whole path of its file, so that it means the same from any folder."""
    source, _, attribute = name.rpartition(":")
    if name.startswith(UNTRUSTED) or not source.endswith(".py"):
        return name
    return f"{Path(source).expanduser().absolute()}:{attribute}"


def name_of(given: Any) -> str:
    """A name by which `resolve` finds a class, function or instance for as long as it lives."""
    kind = given if inspect.isclass(given) or inspect.isfunction(given) else type(given)
    module = sys.modules.get(kind.__module__)
    # A file that was found only by its path, or beside a script, is named by that path.
    file = getattr(module, "__file__", None) or ""
    loose = "." not in kind.__module__ and kind.__module__ != "__main__" and Path(file).stem != "__init__"
    source = file if loose and file.endswith(".py") and "site-packages" not in file else kind.__module__
    _GIVEN[name := f"{source}:{kind.__qualname__}#{id(given):x}"] = given
    return name


def without_mark(name: str) -> str:
    """The name of a given object's class, which another process can import."""
    return re.sub(r"#[0-9a-f]+$", "", name)


def given_objects(names: Iterator[str]) -> dict[str, Any]:
    """Those of these names that stand for objects of this process, for `adopt` in another."""
    return {name: _GIVEN[name] for name in names if name in _GIVEN}


def adopt(objects: Mapping[str, Any]) -> None:
    _GIVEN.update(objects)


@contextmanager
def _searching(folder: Path) -> Iterator[None]:
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _import_file(file: Path) -> ModuleType:
    if not file.is_file() and not Path(file.name).is_file():
        raise EegdlError(f"The file {file} does not exist. Put it back, or in the current folder.")
    file = (file if file.is_file() else Path(file.name)).resolve()
    key = (file, hashlib.sha256(file.read_bytes()).digest())
    present = sys.modules.get(file.stem)
    if present and present not in _FILES.values() and Path(getattr(present, "__file__", None) or "").resolve() == file:
        return present
    if key not in _FILES:
        elsewhere = present is None and file.stem.isidentifier() and importlib.util.find_spec(file.stem)
        taken = (present and present not in _FILES.values()) or (elsewhere and elsewhere.origin != str(file))
        name = f"{file.stem}_{hashlib.sha256(bytes(file)).hexdigest()[:8]}" if taken else file.stem
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            with _searching(file.parent):
                # Not from cached bytecode, which misses an edit of the same size within the same second.
                exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        _FILES[key] = module
    sys.modules[_FILES[key].__name__] = _FILES[key]
    return _FILES[key]


def is_given(name: str) -> bool:
    """Whether it stands for an object of this process."""
    return name in _GIVEN


def module_of(name: str) -> ModuleType:
    """Import the file or module before the colon."""
    if name.startswith(UNTRUSTED):
        raise EegdlError(
            f"Training this model again would run {name.removeprefix(UNTRUSTED)}, which its file names. If you trust "
            "that code, add --trust, or load it with trust=True."
        )
    if not has_name_after_colon(name):
        raise EegdlError(f"Cannot import {name}: it names no class or function. Write FILE.py:NAME or MODULE:NAME.")
    source = without_mark(name).rpartition(":")[0]
    try:
        with _searching(Path.cwd()):
            return _import_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except EegdlError:
        raise
    except (Exception, SystemExit) as error:
        raise EegdlError(f"Cannot import {source}: {type(error).__name__}: {error}") from error


def resolve(name: str) -> Any:
    if is_given(name):
        return _GIVEN[name]
    module = module_of(name)
    source, _, attribute = without_mark(name).rpartition(":")
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        known = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        hint = "Define it at the top level of a file." if source == "__main__" or "<" in attribute else ""
        raise EegdlError(f"{source} has no '{attribute}'. {hint or suggestion(attribute, known)}") from None


def imported_names(file: Path, package: str | None) -> Iterator[str]:
    """The modules that the import statements of a file may mean."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # it is compiled, or is being edited
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package)


def arguments_of(function: Callable[..., Any]) -> list[str]:
    """The arguments that it names."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def call(function: Callable[..., Any], what: str, offered: Mapping[str, Any], *first: Any, **options: Any) -> Any:
    """Call with `options`, and with those of the `offered` arguments that it names."""
    given = {name: offered[name] for name in arguments_of(function) if name in offered} | options
    try:
        return function(*first, **given)
    except EegdlError:
        raise
    except Exception as error:
        shown = ", ".join(f"{key}={value!r}" for key, value in given.items() if len(repr(value)) < 40)
        arguments = f" with {shown}" if shown else ""
        raise EegdlError(f"{without_mark(what)} cannot be built{arguments}: {type(error).__name__}: {error}") from error
