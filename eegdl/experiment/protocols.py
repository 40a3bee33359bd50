"""Settles the protocol of `evaluate` from its settings, and refuses those that contradict each other."""

from eegdl.config.catalog import with_settings
from eegdl.config.request import Request
from eegdl.config.schema import Protocol
from eegdl.errors import EegdlError, listing

_PROTOCOL_OF = {"test_sessions": "sessions", "shots": "calibration"}  # the settings that belong to one protocol
_OF_CROSS_VALIDATION = ("protocol", "folds", "repeats", "test_sessions", "shots")


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def with_protocol(request: Request, has_test: bool) -> Request:
    """Return the request with the protocol that `--test-sessions` or `--shots` implies.

    Where they disagree, a setting that is given now wins over one that a stored config holds.
    has_test: there are test files or trials.
    """
    settings = request.config.evaluation
    given = {key.removeprefix("evaluation.") for key in request.given_under("evaluation")}
    if has_test:
        contrary = [key for key in _OF_CROSS_VALIDATION if key in given and getattr(settings, key) is not None]
        if contrary:
            raise EegdlError(
                f"With {listing(map(_flag, contrary))}, evaluate makes its own test trials, so it takes no --test "
                "(data.test). Leave out one or the other."
            )
        plain = Protocol(seeds=settings.seeds, rivals=settings.rivals)
        return request.with_config(request.config.replacing(evaluation=plain))

    protocol: str = settings.protocol
    implied = [owner for key, owner in _PROTOCOL_OF.items() if key in given and getattr(settings, key)]
    if "protocol" not in given and implied:
        protocol = implied[0]
    changes: dict[str, object] = {"evaluation.protocol": protocol}
    for key, owner in _PROTOCOL_OF.items():
        if getattr(settings, key) and protocol != owner:
            if key in given:
                raise EegdlError(f"{_flag(key)} is for --protocol {owner}, and not for {protocol}.")
            changes[f"evaluation.{key}"] = None
    if protocol == "sessions" and settings.test_sessions and settings.folds:
        if {"folds", "test_sessions"} <= given:
            raise EegdlError("--folds and --test-sessions both say which sessions are tested. Give only one.")
        changes["evaluation.test_sessions" if "folds" in given else "evaluation.folds"] = None
    elif settings.folds == 1 and protocol != "sessions":
        raise EegdlError(
            f"--folds (evaluation.folds) is 1, but --protocol {protocol} needs at least 2. Only sessions can test one."
        )
    return request.with_config(with_settings(request.config, changes))
