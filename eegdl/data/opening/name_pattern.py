"""Reads subjects, sessions and runs from paths by the pattern of `--names`."""

import re
from dataclasses import dataclass
from pathlib import Path

from eegdl.errors import EegdlError, listing

FIELDS = ("subject", "session", "run")
BIDS_ONLY = "bids"  # in place of a pattern: only `sub-`, `ses-`, `run-` and the public sets' names are read
_EXAMPLE = "'{subject}/{session}_*'"
_PIECE = re.compile(r"(\{[^{}]*\}|\*\*/?|\*|\?)")
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
_REST_OF_THE_NAME = r"(?:(?:[_.]|-epo|-raw)[^/]*)?$"  # so that a pattern needs no `_raw.fif`


def _regex_of_template(template: str) -> str:
    """Return the regular expression. A field's groups are numbered, as in `subject_3`, since it may be there twice."""
    pieces = []
    for number, piece in enumerate(_PIECE.split(template.replace("\\", "/"))):
        if piece in _WILDCARDS:
            pieces.append(_WILDCARDS[piece])
        elif piece.startswith("{") and piece[1:-1] in FIELDS:
            pieces.append(f"(?P<{piece[1:-1]}_{number}>[^/]+?)")
        elif "{" in piece or "}" in piece:
            raise EegdlError(f"--names '{template}' has {piece}. Its fields are {listing(f'{{{f}}}' for f in FIELDS)}.")
        else:
            pieces.append(re.escape(piece))
    return "(?:^|/)" + "".join(pieces) + _REST_OF_THE_NAME


@dataclass(frozen=True)
class NamePattern:
    """A template for the end of a path, such as `{subject}/{session}_*`, or a regular expression with named groups."""

    text: str
    regex: re.Pattern[str]

    @classmethod
    def of(cls, text: str) -> "NamePattern":
        is_regex = "(?P<" in text
        try:
            regex = re.compile(text if is_regex else _regex_of_template(text))
        except re.error as error:
            raise EegdlError(f"--names '{text}' is not a valid regular expression: {error}.") from error
        unknown = [group for group in regex.groupindex if group.partition("_")[0] not in FIELDS]
        if unknown:
            raise EegdlError(f"--names '{text}' has the group {listing(unknown)}. Name them {listing(FIELDS)}.")
        if not regex.groupindex and text != "*":
            raise EegdlError(f"--names '{text}' names no subject, session or run. Give a pattern such as {_EXAMPLE}.")
        return cls(text, regex)

    def names_in(self, path: Path) -> dict[str, str] | None:
        """Return the fields' values, or None if it does not match. Those of a repeated field are joined by hyphens."""
        match = self.regex.search(path.absolute().as_posix())
        if match is None:
            return None
        values: dict[str, list[str]] = {}
        for group, value in match.groupdict().items():
            if value:
                values.setdefault(group.partition("_")[0], []).append(value)
        return {field: "-".join(parts) for field, parts in values.items()}

    def mismatch(self, path: Path) -> str:
        return (
            f"--names '{self.text}' does not match {path}. A pattern describes the end of a path, down to the file's "
            f"name, such as {_EXAMPLE} for data/anna/monday_1.edf."
        )
