"""Find the loss, optimiser, schedule, augmentation or logger that a setting names, and give it its arguments."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from eegdl import usercode
from eegdl.config.base import Named
from eegdl.errors import EegdlError, suggestion


def public_subclasses(module: Any, base: type, suffix: str = "") -> dict[str, Any]:
    """Return the public subclasses of `base` in a module, by their names and by those without the `suffix`."""
    subclasses = {}
    for name, value in vars(module).items():
        is_subclass = inspect.isclass(value) and issubclass(value, base) and value is not base
        if is_subclass and not name.startswith("_"):
            subclasses[name] = value
            subclasses[name.removesuffix(suffix)] = value
    return subclasses


def find_named(setting: Named, role: str, list_known: Callable[[], Mapping[str, Any]]) -> Any:
    """Find a class or function by import path, or else among those known.

    A known name may be in any letter case, and with or without hyphens.

    role: what it is called in the error, such as "loss". list_known: is called only if the name is no import path.
    """
    if usercode.is_code(setting.name):
        return usercode.resolve(setting.name)
    known = {name.lower().replace("-", ""): source for name, source in list_known().items()}
    key = setting.name.removeprefix("braindecode:").lower()
    key = key.replace("-", "").replace("_", "")
    if key not in known:
        raise EegdlError(f"Unknown {role} '{setting.name}'. {suggestion(key, known)} Your own is FILE.py:NAME.")
    return known[key]


def with_options(source: Any, setting: Named, offered: Mapping[str, Any]) -> Any:
    """Return a loss or an augmentation with the setting's options, and those of the `offered` arguments that it names.

    A class is built with them. A function gets them bound to the arguments after its first two, which take the batch.
    """
    if inspect.isclass(source):
        return usercode.call(source, setting.name, offered, **setting.options)
    further_arguments = usercode.arguments_of(source)[2:]
    taken = {name: offered[name] for name in further_arguments if name in offered}
    return partial(source, **(taken | setting.options))
