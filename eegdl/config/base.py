"""Defines the base classes and the types that all settings share."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from eegdl.usercode import anchored


def without_numpy(value: Any) -> Any:
    """Return a value with Python's numbers and lists in place of NumPy's, pandas's or torch's, at any depth."""
    if hasattr(value, "tolist") and not isinstance(value, type):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {without_numpy(key): without_numpy(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [without_numpy(item) for item in value]
    return value


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first number must be smaller than the second")
    return pair


Span = Annotated[tuple[float, float], AfterValidator(_rising)]
Share = Annotated[float, Field(ge=0, le=1)]
Code = Annotated[str, AfterValidator(anchored)]  # a name of ours, or `file.py:Name`, or `package.module:Name`


class Settings(BaseModel):
    """A section of a config. It is frozen, and refuses unknown keys, infinity and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


class Named(Settings):
    """Something chosen by name, with its arguments as further keys. A plain name will do."""

    model_config = ConfigDict(extra="allow")
    name: Code

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"name": value}
        return value

    @property
    def options(self) -> dict[str, Any]:
        """The arguments: every key but `name`."""
        return dict(self.model_extra or {})
