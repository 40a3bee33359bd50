"""A digest of the user's own code, so that an edit under the same name is noticed.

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

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, Path)
_DEEPEST = 40
_COLLECTING = ("append", "extend", "insert", "add", "update")


def _users_file(module: ModuleType | None) -> Path | None:
    """The module's source, unless it is Python's, ours or an installed library's."""
    file = getattr(module, "__file__", None)
    if module is None or not isinstance(file, str) or module.__name__.partition(".")[0] == "eegdl":
        return None
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    return path if path.is_file() and not installed else None


def _home_of(value: Any) -> ModuleType | None:
    if inspect.ismodule(value):
        return value
    defined = value if inspect.isclass(value) or inspect.isfunction(value) else type(value)
    return sys.modules.get(str(defined.__module__))


def _imported_by(module: ModuleType, file: Path) -> Iterator[ModuleType | None]:
    """Also those from which it takes only constants, as its text names them."""
    yield from map(_home_of, list(vars(module).values()))
    for name in usercode.imported_names(file, module.__package__):
        yield sys.modules.get(name)


def _collected_into(codes: Iterable[CodeType]) -> Iterator[str]:
    """The names that this code adds to, as in `losses.append(loss)` or `calls[0] += 1`."""
    for code in codes:
        steps = list(dis.get_instructions(code))
        for named, following, third in zip(steps, steps[1:], steps[2:], strict=False):
            calls_a_method = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval in _COLLECTING
            if isinstance(named.argval, str) and (calls_a_method or third.opname == "COPY"):
                yield named.argval
        yield from _collected_into(constant for constant in code.co_consts if isinstance(constant, CodeType))


def _state_of(value: Any) -> dict[str, Any]:
    """torch numbers a module's hooks anew for each module, so those count by their order."""
    state = dict(getattr(value, "__dict__", {}))
    for name, hooks in state.items():
        if isinstance(value, torch.nn.Module) and "_hooks" in name and isinstance(hooks, Mapping):
            state[name] = list(hooks.values())
    return state


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.blake2b(digest_size=12)
        self.visited: dict[int, Any] = {}  # it holds each, so that no id is used twice
        self.collected: set[str] = set()

    def add_text(self, text: str) -> None:
        self.hash.update(f"{len(text)}:{text}".encode(errors="replace"))

    def _is_new(self, value: Any) -> bool:
        is_new = id(value) not in self.visited
        self.visited[id(value)] = value
        return is_new

    def add_module(self, module: ModuleType | None) -> None:
        file = _users_file(module)
        if module is None or file is None or module.__name__ == "__main__" or not self._is_new(module):
            return
        self.hash.update(file.read_bytes())
        for imported in _imported_by(module, file):
            self.add_module(imported)

    def _add_code(self, code: CodeType, scope: Mapping[str, Any], depth: int) -> None:
        self.hash.update(code.co_code)
        self.add(code.co_names, depth)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                self._add_code(constant, scope, depth)
            else:
                self.add(constant, depth)
        self._add_members({name: scope[name] for name in code.co_names if name in scope}, depth)

    def _add_members(self, members: Mapping[str, Any], depth: int) -> None:
        """Lists and sets that the code itself adds to are left out: they collect results as the program runs."""
        for name, value in members.items():
            if not (name in self.collected and isinstance(value, list | set)):
                self.add([name, value], depth)

    def _add_definition(self, defined: Any, depth: int) -> None:
        """A script or notebook also holds the call that resumes, so of that, only what `defined` uses counts."""
        self.add_text(defined.__qualname__)
        home = _home_of(defined)
        if defined.__module__ != "__main__" and home is not None:
            self.add_module(home)
            if "<" not in defined.__qualname__ or _users_file(home) is None:
                return
        if inspect.isclass(defined):
            members = {k: v for k, v in vars(defined).items() if not k.startswith("_") or inspect.isfunction(v)}
            self.collected.update(_collected_into(v.__code__ for v in members.values() if inspect.isfunction(v)))
            self._add_members(members, depth)
            self.add(defined.__bases__, depth)
            return
        self.collected.update(_collected_into([defined.__code__]))
        self._add_code(defined.__code__, defined.__globals__, depth)
        self.add([defined.__defaults__, defined.__kwdefaults__], depth)
        self._add_members(inspect.getclosurevars(defined).nonlocals, depth)

    def _add_object(self, value: Any, depth: int) -> None:
        self.add(type(value), depth)
        if isinstance(value, functools.partial):
            self.add([value.func, value.args, value.keywords], depth)
        elif isinstance(value, property | staticmethod | classmethod) or inspect.ismethod(value):
            self.add(getattr(value, "__func__", None) or getattr(value, "fget", None), depth)
            self.add(getattr(value, "__self__", None), depth)
        elif hasattr(value, "get_params"):  # scikit-learn's: it is cloned for a fit, so what it has learnt is left out
            self.add(value.get_params(deep=False), depth)
        elif isinstance(value, torch.nn.Module) or _users_file(_home_of(value)) or type(value).__module__ == "__main__":
            self.add(_state_of(value), depth)
        elif " at 0x" not in repr(value):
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
        if isinstance(value, _PLAIN):
            self.add_text(repr(value))
        elif depth > _DEEPEST or torch.nn.parameter.is_lazy(value):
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
        elif inspect.isclass(value) or inspect.isfunction(value):
            self._add_definition(value, depth)
        else:
            self._add_object(value, depth)


def code_digest(name: str) -> str:
    """Return the digest of what a trusted name, `file.py:Name` or that of an object, stands for."""
    digest = _Digest()
    source = usercode.resolve(name)
    is_definition = inspect.isclass(source) or inspect.isfunction(source)
    is_named_in_a_file = is_definition and source.__module__ != "__main__" and "<" not in source.__qualname__
    if not usercode.is_given(name):
        digest.add_module(usercode.module_of(name))
    elif is_named_in_a_file:
        digest.add_module(_home_of(source))
    else:
        digest.add(source)
    return digest.hash.hexdigest()
