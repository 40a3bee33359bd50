"""Brings the JSON of earlier releases' model files and exports, and their checkpoints, into today's form.

Format 1 kept no digests of its trials, and had neither updates nor commands. Format 2 knew nothing of its electrodes.
Format 3 filled no direction of its training trials, so it must not find weak ones where it used to find signal.
"""

from typing import Any

from eegdl.data.checks.rank import EMPTY

EARLIER_EXPORT_PREFIXES = ("pipeline.",)  # of the tensors' paths in a .pt2 of format 1
_NO_DIGESTS = {"digests": "", "channels": [], "complete": False}


def in_todays_form(content: dict[str, Any]) -> dict[str, Any]:
    """Return a model's JSON with every key that today's has."""
    content = {"electrodes": None, "fill_share": 0.0, "is_padded": False, "subjects": []} | content
    if content["electrodes"]:
        content["electrodes"] = {"weak": EMPTY, "is_low": False} | content["electrodes"]
    if content["format"] > 1:
        return content
    findings = content.get("findings", {})  # an export has none
    return content | {
        "seen": _NO_DIGESTS,
        "n_trials": findings.get("n_trials", 0),
        "label_type": findings.get("label_type", "str"),
        "n_later": 0,
        "commands": None,
    }


def checkpoint_in_todays_form(checkpoint: dict[str, Any], epochs: int) -> dict[str, Any]:
    """Return a checkpoint with every key that today's has.

    Format 1 knew no early stopping: training was finished after all its `epochs`.
    """
    defaults = {"best": {}, "finished": len(checkpoint["history"]) == epochs}
    return defaults | checkpoint
