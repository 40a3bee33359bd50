"""Keeps users' text, such as the name of a model or a class, text in Markdown and LaTeX."""

import re
import unicodedata

# Some dialects know no backslash before these, but all of them know HTML's entities.
_MARKDOWN_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "~": "&#126;", "$": "&#36;", "^": "&#94;", "@": "&#64;"}
_MARKDOWN = str.maketrans(_MARKDOWN_ENTITIES | {mark: f"\\{mark}" for mark in "\\`*_[]{}|#"})
_LIST_MARK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+]))")  # it ends where a line would become a list or a rule
_LINK_MARK = re.compile(r":(?=//)|(?<=www)\.", re.IGNORECASE)  # what makes a link of a bare address

_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_"}
    | {mark: f"{{{mark}}}" for mark in "[]*"}  # after the `\\` that ends a row, they would be its arguments
    | {
        "\\": r"\textbackslash{}",
        "{": r"\textbraceleft{}",  # BibTeX counts `\{` as a brace
        "}": r"\textbraceright{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\textquotedbl{}",
        "`": r"\textasciigrave{}",
    }
)
_LIGATURE = re.compile(r"([-',])(?=\1)")  # doubled, each would be set as one other sign


def _on_one_line(text: str) -> str:
    """Return the text with one space for each run of white space and control characters, and none at its ends."""
    printable = (" " if unicodedata.category(character) in ("Cc", "Cs") else character for character in text)
    return " ".join("".join(printable).split())


def markdown_text(text: str) -> str:
    """Return Markdown that shows `text` on one line, in a paragraph or a table's cell."""
    escaped = _on_one_line(text).translate(_MARKDOWN)
    escaped = _LINK_MARK.sub(lambda match: f"&#{ord(match[0])};", escaped)
    return _LIST_MARK.sub(r"\1\\", escaped)


def latex_text(text: str) -> str:
    """Return LaTeX that shows `text` on one line, in a paragraph, a table's cell or a BibTeX field.

    Letters beyond ASCII stay as they are, for an engine that reads UTF-8.
    """
    return _LIGATURE.sub(r"\1{}", _on_one_line(text).translate(_LATEX))
