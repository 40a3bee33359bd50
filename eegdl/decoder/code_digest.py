"""Computes a digest of the user's own code, so that an edit under the same name is noticed.

Code in a file counts by that file's bytes, and those of the user's files that it imports. An object counts by its class
and its parameters. Installed libraries count by name alone, so that an upgrade stops no run.
"""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import torch

from eegdl import usercode

_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, np.generic, Path)
_MOST_DEPTH = 40
_COLLECTING_METHODS = ("append", "extend", "insert", "add", "update")


def _users_file(module: ModuleType | None) -> Path | None:
    """Return the module's source file, unless it is Python's, ours or an installed library's."""
    file = getattr(module, "__file__", None)
    if module is None or not isinstance(file, str):
        return None
    if module.__name__.partition(".")[0] == "eegdl":
        return None
    path = Path(file)
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    if is_installed or path.is_relative_to(sysconfig.get_path("stdlib")) or not path.is_file():
        return None
    return path


def _defining_module(value: Any) -> ModuleType | None:
    """Return the module that defines a class, a function or an object's class. A module is its own."""
    if inspect.ismodule(value):
        return value
    definition = value if _is_definition(value) else type(value)
    return sys.modules.get(str(definition.__module__))


def _is_definition(value: Any) -> bool:
    return inspect.isclass(value) or inspect.isfunction(value)


def _is_local(definition: Any) -> bool:
    """Return whether it is a lambda, or was defined inside a function."""
    return "<" in definition.__qualname__


def _is_of_a_users_class(value: Any) -> bool:
    return _users_file(_defining_module(value)) is not None or type(value).__module__ == "__main__"


def _imported_by(module: ModuleType, file: Path) -> Iterator[ModuleType | None]:
    """Yield the modules that it uses: by its globals, and by its text for those from which it takes only constants."""
    yield from map(_defining_module, list(vars(module).values()))
    for name in usercode.imported_names(file, module.__package__):
        yield sys.modules.get(name)


def _collector_names(codes: Iterable[CodeType]) -> Iterator[str]:
    """Yield the names that this code adds to, as in `losses.append(loss)` or `calls[0] += 1`."""
    for code in codes:
        instructions = list(dis.get_instructions(code))
        for first, second, third in zip(instructions, instructions[1:], instructions[2:], strict=False):
            calls_a_collecting_method = (
                second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _COLLECTING_METHODS
            )
            changes_an_item = third.opname == "COPY"  # `calls[0] += 1` loads `calls`, loads 0, and copies them
            if isinstance(first.argval, str) and (calls_a_collecting_method or changes_an_item):
                yield first.argval
        nested_codes = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        yield from _collector_names(nested_codes)


def _state_of(value: Any) -> dict[str, Any]:
    """Return an object's attributes. torch numbers hooks anew for each module, so those count by their order."""
    state = dict(getattr(value, "__dict__", {}))
    if isinstance(value, torch.nn.Module):
        for name, attribute in state.items():
            if "_hooks" in name and isinstance(attribute, Mapping):
                state[name] = list(attribute.values())
    return state


class _Digest:
    """Walks through values, code and modules, and feeds all that defines them into one hash."""

    def __init__(self) -> None:
        self.hash = hashlib.blake2b(digest_size=12)
        self.visited: dict[int, Any] = {}  # it holds each, so that no id is used twice
        self.collectors: set[str] = set()  # the names that the code adds to

    def add_text(self, text: str) -> None:
        self.hash.update(f"{len(text)}:{text}".encode(errors="replace"))

    def _is_new(self, value: Any) -> bool:
        """Return whether this object is met for the first time, and note it as met."""
        is_new = id(value) not in self.visited
        self.visited[id(value)] = value
        return is_new

    def add_module(self, module: ModuleType | None) -> None:
        """Add the bytes of a user's module, and of the user's modules that it imports. The main script is left out."""
        file = _users_file(module)
        if module is None or file is None or module.__name__ == "__main__" or not self._is_new(module):
            return
        self.hash.update(file.read_bytes())
        for imported in _imported_by(module, file):
            self.add_module(imported)

    def _add_code(self, code: CodeType, scope: Mapping[str, Any], depth: int) -> None:
        """Add a function's bytecode, names and constants, and the globals in `scope` that it names."""
        self.hash.update(code.co_code)
        self.add(code.co_names, depth)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                self._add_code(constant, scope, depth)
            else:
                self.add(constant, depth)
        self._add_members({name: scope[name] for name in code.co_names if name in scope}, depth)

    def _add_members(self, members: Mapping[str, Any], depth: int) -> None:
        """Add named values, but no list or set that the code itself adds to: those collect results as it runs."""
        for name, value in members.items():
            is_collector = name in self.collectors and isinstance(value, list | set)
            if not is_collector:
                self.add([name, value], depth)

    def _add_class(self, cls: type, depth: int) -> None:
        """Add a class's methods, its public attributes and its bases."""
        members = {}
        for name, member in vars(cls).items():
            if not name.startswith("_") or inspect.isfunction(member):
                members[name] = member
        method_codes = [member.__code__ for member in members.values() if inspect.isfunction(member)]
        self.collectors.update(_collector_names(method_codes))
        self._add_members(members, depth)
        self.add(cls.__bases__, depth)

    def _add_function(self, function: Any, depth: int) -> None:
        """Add a function's code, its defaults and its closure."""
        self.collectors.update(_collector_names([function.__code__]))
        self._add_code(function.__code__, function.__globals__, depth)
        self.add([function.__defaults__, function.__kwdefaults__], depth)
        self._add_members(inspect.getclosurevars(function).nonlocals, depth)

    def _add_definition(self, definition: Any, depth: int) -> None:
        """Add a class or function: by its name and its module, where those say all.

        A script or notebook also holds the call that resumes, so of that, only what the definition uses counts.
        """
        self.add_text(definition.__qualname__)
        module = _defining_module(definition)
        if definition.__module__ != "__main__" and module is not None:
            self.add_module(module)
            if not _is_local(definition) or _users_file(module) is None:
                return
        if inspect.isclass(definition):
            self._add_class(definition, depth)
        else:
            self._add_function(definition, depth)

    def _add_object(self, value: Any, depth: int) -> None:
        """Add an instance: its class, and what sets it apart from others of that class."""
        self.add(type(value), depth)
        if isinstance(value, functools.partial):
            self.add([value.func, value.args, value.keywords], depth)
        elif isinstance(value, property | staticmethod | classmethod) or inspect.ismethod(value):
            self.add(getattr(value, "__func__", None) or getattr(value, "fget", None), depth)
            self.add(getattr(value, "__self__", None), depth)
        elif hasattr(value, "get_params"):  # scikit-learn's: it is cloned for a fit, so what it has learnt is left out
            self.add(value.get_params(deep=False), depth)
        elif isinstance(value, torch.nn.Module) or _is_of_a_users_class(value):
            self.add(_state_of(value), depth)
        elif " at 0x" not in repr(value):  # an address would differ from one process to the next
            self.add_text(repr(value))
        elif hasattr(value, "__name__"):  # a library's function that is no plain one, as NumPy's are
            self.add([getattr(value, "__module__", None), value.__name__], depth)
        else:
            self.add(_state_of(value), depth)

    def add(self, value: Any, depth: int = 0) -> None:
        try:
            self._add_by_kind(value, depth + 1)
        except Exception:  # a user's object may refuse to be looked into, and then counts by its class
            self.add_text(type(value).__qualname__)

    def _add_by_kind(self, value: Any, depth: int) -> None:
        if isinstance(value, _PLAIN_TYPES):
            self.add_text(repr(value))
        elif depth > _MOST_DEPTH or torch.nn.parameter.is_lazy(value):
            return
        elif isinstance(value, torch.Tensor):
            self.add(value.detach().cpu().double().numpy(), depth)
        elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
            self.add_text(repr(value.shape))
            self.hash.update(np.ascontiguousarray(value).tobytes())
        elif isinstance(value, Mapping):
            self.add([list(value), list(value.values())], depth)
        elif isinstance(value, set | frozenset):
            self.add(sorted(map(repr, value)), depth)
        elif isinstance(value, list | tuple | np.ndarray):
            for item in [len(value), *value]:
                self.add(item, depth)
        elif inspect.ismodule(value):
            self.add_module(value)
        elif not self._is_new(value):
            self.add_text(getattr(value, "__qualname__", type(value).__qualname__))
        elif _is_definition(value):
            self._add_definition(value, depth)
        else:
            self._add_object(value, depth)


def code_digest(name: str) -> str:
    """Return the digest of what a trusted name, `file.py:Name` or that of an object, stands for."""
    digest = _Digest()
    source = usercode.resolve(name)
    is_named_in_a_file = _is_definition(source) and source.__module__ != "__main__" and not _is_local(source)
    if not usercode.is_user_object(name):
        digest.add_module(usercode.module_of(name))
    elif is_named_in_a_file:
        digest.add_module(_defining_module(source))
    else:
        digest.add(source)
    return digest.hash.hexdigest()
