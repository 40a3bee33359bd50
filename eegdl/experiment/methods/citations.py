"""Turns each `@key` in a text into authors and a year, by the entries of `eegdl/references.bib`.

Users' text can cite nothing, as `markdown_text` leaves no @ in it.
"""

import functools
import re
from importlib import resources

_CITATION = re.compile(r"@(\w+)")
_ENTRY = re.compile(r"^@\w+\{(\w+),\n.*?^\}\n", re.MULTILINE | re.DOTALL)
_FIELD = re.compile(r"^  (\w+) = \{(.*)\},$", re.MULTILINE)


@functools.cache
def entries() -> dict[str, str]:
    """Return every BibTeX entry, by its key."""
    bibliography = resources.files("eegdl").joinpath("references.bib").read_text(encoding="utf-8")
    return {match[1]: match[0] for match in _ENTRY.finditer(bibliography)}


def _fields(key: str) -> dict[str, str]:
    """Return an entry's fields as plain text."""
    fields = _FIELD.findall(entries()[key])
    return {name: re.sub(r"[{}\\]", "", value).replace("--", "–") for name, value in fields}


def _authors_and_year(key: str) -> str:
    fields = _fields(key)
    surnames = [author.partition(",")[0] for author in fields["author"].split(" and ")]
    authors = " and ".join(surnames) if len(surnames) <= 2 else f"{surnames[0]} et al."
    return f"{authors}, {fields['year']}"


def cited_keys(text: str) -> list[str]:
    return sorted(set(_CITATION.findall(text)))


def with_authors_and_years(text: str) -> str:
    return _CITATION.sub(lambda match: _authors_and_year(match[1]), text)


def full_reference(key: str) -> str:
    """Return an entry as it stands in a list of references."""
    fields = _fields(key)
    authors = fields["author"].replace(" and others", " et al.").replace(" and ", ", ")
    venue = fields.get("journal") or fields.get("booktitle") or fields["howpublished"]
    place = ", ".join(filter(None, [venue, fields.get("volume"), fields.get("pages")]))
    reference = f"{authors} ({fields['year']}). {fields['title']}. {place}."
    if "doi" in fields:
        reference += f" doi:{fields['doi']}"
    return reference
