"""Defines the one error and the one warning that eegdl addresses to its users, and helps to word them."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

_PACKAGE_NAMES = {"sklearn": "scikit-learn", "yaml": "pyyaml", "pywt": "PyWavelets"}  # unlike their modules'


class EegdlError(ValueError):
    """A mistake in a file or a setting. The message names the cause and the way out.

    Examples
    --------
    >>> import eegdl
    >>> try:
    ...     eegdl.load("nowhere")
    ... except eegdl.EegdlError as error:
    ...     print(error)
    There is no model at nowhere.
    """


class EegdlWarning(UserWarning):
    """Something about the data or the model that the user should know.

    Examples
    --------
    To stop at each one, as in a batch job:

    >>> import eegdl, warnings
    >>> with warnings.catch_warnings(action="error", category=eegdl.EegdlWarning):
    ...     trials = eegdl.simulate(8)
    """


def warn(message: str) -> None:
    """Issue an `EegdlWarning`, as from the line that called the function that warns."""
    warnings.warn(message, EegdlWarning, stacklevel=3)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect our own warnings, each once, while they are shown as usual."""
    messages: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if category is EegdlWarning and str(message) not in messages:
            messages.append(str(message))
        show(message, category, *rest)

    warnings.showwarning = record  # type: ignore[assignment]
    try:
        yield messages
    finally:
        warnings.showwarning = show


@contextmanager
def quietly() -> Iterator[None]:
    """Show no warning, for work that repeats what has been warned of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cut short after `most`. No items give "none"."""
    words = [str(item) for item in items]
    if not words:
        return "none"
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence with the choice nearest to `word`, or else with all the choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {listing(by_lower_case.values(), 30)}."


def how_to_install(extra: str) -> str:
    return f'In your eegdl checkout, run: pip install -e ".[{extra}]"'


def _how_to_install_alone(module: str) -> str:
    name = module.partition(".")[0]
    return f"For it alone, run: pip install {_PACKAGE_NAMES.get(name, name.replace('_', '-'))}"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or give the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f"{_how_to_install_alone(module)}. {how_to_install(extra)}"
        raise EegdlError(f"This needs {module}, which did not import ({error}). {advice}") from error


@contextmanager
def naming_missing_packages() -> Iterator[None]:
    """Give the line that installs a package which is missing, as most are from the small install for decoding."""
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "eegdl").partition(".")[0]
        if module == "eegdl":
            raise
        raise EegdlError(
            f"This needs {module}, which is not installed. {_how_to_install_alone(module)}. For all that training "
            "needs, run in your eegdl checkout: pip install -e ."
        ) from error
