"""Lays out all that a session remembers as one vector of float32, in the same way for Python and for an export."""

import zlib

import numpy as np

from eegdl.arrays import Array, is_known
from eegdl.errors import EegdlError
from eegdl.online.info import ModelInfo

# The first places. An application may write to the first three, and a zero leaves each as it was exported.
SHIFT = 0  # is added to the threshold
GAP = 1  # seconds that were lost before the next window
NOVELTY = 2  # the share of each window's samples that are new
KEY = 3  # tells the model whose state this is; 0 at the start of a session
N_FIRST = 4

_N_KEYS = 2**23  # float32 holds each exactly

Layout = dict[str, tuple[int, ...]]  # the name and shape of each remembered value, in order


def layout_of(memory: dict[str, Array]) -> Layout:
    return {name: np.shape(value) for name, value in memory.items()}


def key_of(info: ModelInfo, layout: Layout) -> int:
    return 1 + zlib.crc32(info.reference.mean.astype("<f4").tobytes() + repr(layout).encode()) % _N_KEYS


def places(layout: Layout) -> dict[str, slice]:
    stops = N_FIRST + np.cumsum([np.prod(shape, dtype=int) for shape in layout.values()])
    starts = [N_FIRST, *stops.tolist()]
    return {name: slice(start, stop) for name, start, stop in zip(layout, starts, stops.tolist(), strict=False)}


def size_of(layout: Layout) -> int:
    return max(place.stop for place in places(layout).values())


def packed(first: list[Array], memory: dict[str, Array]) -> Array:
    """Return the vector: the `first` places, and then the memory."""
    values = [*first, *memory.values()]
    return np.concatenate([np.ravel(value) if is_known(value) else value.reshape(-1) for value in values])


def unpacked(state: Array, like: dict[str, Array]) -> dict[str, Array]:
    """Return the memory in a vector. like: a memory with its names, shapes and types."""
    memory = {}
    for name, place in places(layout_of(like)).items():
        value = state[place].reshape(np.shape(like[name]))
        memory[name] = value > 0 if np.asarray(like[name]).dtype == bool else value
    return memory


def checked_state(given: object, size: int, key: int) -> np.ndarray:
    """Return a copy of a state that a user gives back, or refuse one that this decoder cannot have made."""
    try:
        state = np.array(np.frombuffer(given, "<f4") if isinstance(given, bytes) else given, np.float32)
    except (TypeError, ValueError) as error:
        raise EegdlError(f"A state is a vector of {size} numbers, as `state` gave it ({error}).") from error
    is_of_this_model = state.shape == (size,) and state[KEY] in (0, key)
    if not is_of_this_model or not np.isfinite(state).all():
        raise EegdlError("This state is damaged, or is of another model. Leave it out to begin a new session.")
    return state
