"""Finds the logits among what a network returns, which may be a tuple or a dict."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor

from eegdl.errors import EegdlError, listing

_NAMED_LOGITS = "['logits']"


def tensors_in(value: Any, place: str = "") -> dict[str, Tensor]:
    """Return the tensors in nested tuples, lists, dicts and dataclasses, by their place, such as `[1]['features']`."""
    if isinstance(value, Tensor):
        return {place: value}
    if isinstance(value, Mapping):
        parts = dict(value)
    elif isinstance(value, tuple | list):
        parts = dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    elif is_dataclass(value):
        parts = {name: getattr(value, name, None) for name in value.__dataclass_fields__}
    else:
        return {}
    tensors: dict[str, Tensor] = {}
    for key, part in parts.items():
        tensors |= tensors_in(part, f"{place}[{key!r}]")
    return tensors


def place_of_logits(output: Any, n_trials: int, n_classes: int, usual_place: str = "") -> str:
    """Return the logits' key in `tensors_in(output)`, or raise if that is in doubt.

    They are the part that is named `logits`, or else the only one of their shape.
    usual_place: where they are in prediction, which settles a doubt in training.
    """
    tensors = tensors_in(output)
    if _NAMED_LOGITS in tensors:
        return _NAMED_LOGITS
    shapes: list[tuple[int, ...]] = [(n_trials, n_classes)]
    if n_trials == 1:
        shapes.append((n_classes,))  # after a bare `squeeze()`
    places = [place for place, tensor in tensors.items() if tensor.is_floating_point() and tensor.shape in shapes]
    if usual_place in places:
        return usual_place
    if places and all(tensors[place] is tensors[places[0]] for place in places):
        return places[0]

    returned = f"forward returns a {type(output).__name__}"
    if places:
        raise EegdlError(
            f"{returned} in which {listing(places)} all have the shape {shapes[0]} (trials, classes), so any of them "
            "could be the logits. Return a dict, with the logits under the key 'logits'."
        )
    contents = listing(f"{place} of shape {tuple(tensor.shape)}" for place, tensor in tensors.items())
    raise EegdlError(f"{returned} without logits of shape {shapes[0]} (trials, classes). Its tensors: {contents}.")
