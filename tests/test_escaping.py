"""Users' text is read back unchanged by two Markdown parsers, and holds no LaTeX but our own commands."""

import html
import re

import markdown
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from eegdl.escaping import latex_text, markdown_text

MARKS = [*"\\`*_{}[]()<>#+-.!|&~$^@%\"',:=/ \n\r\t\x00", "1", "a", "é", "左", "amp;", "www.", "http://"]
texts = st.lists(st.sampled_from(MARKS), max_size=12).map("".join)
seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
RENDERERS = {
    "commonmark": MarkdownIt("commonmark").enable(["table", "strikethrough"]).render,
    "python-markdown": markdown.Markdown(extensions=["tables"]).convert,
}
COMMANDS = {
    "textbackslash": "\\",
    "textbraceleft": "{",
    "textbraceright": "}",
    "textasciitilde": "~",
    "textasciicircum": "^",
    "textless": "<",
    "textgreater": ">",
    "textbar": "|",
    "textquotedbl": '"',
    "textasciigrave": "`",
}
LATEX_TOKEN = re.compile(r"\\(\w\w+)\{\}|\\([&%$#_])|\{([\[\]*]?)\}|([^\\{}&%$#_~^<>|\"`\[\]*\n])")


def on_one_line(text):
    return " ".join(text.replace("\x00", " ").split())


@pytest.mark.parametrize("dialect", RENDERERS)
@seeded
@given(text=texts.filter(on_one_line))
@example(text="1. a")
@example(text="---")
@example(text="a\\|b\\")
@example(text="![a](b) <script> ~~c~~")
def test_markdown_shows_the_text_in_a_paragraph_and_in_a_cell(dialect, text):
    render, escaped = RENDERERS[dialect], markdown_text(text)
    paragraph = re.fullmatch(r"<p>([^<]*)</p>\n?", render(escaped))
    cells = re.findall(r"<td>([^<]*)</td>", render(f"| a | b |\n|---|---|\n| {escaped} | end |"))
    assert html.unescape(paragraph[1]) == on_one_line(text)
    assert [html.unescape(cell) for cell in cells] == [on_one_line(text), "end"]


@seeded
@given(text=texts)
def test_latex_holds_only_the_text(text):
    escaped = latex_text(text)
    assert not LATEX_TOKEN.sub("", escaped) and "--" not in escaped
    shown = [COMMANDS[name] if name else "".join(signs) for name, *signs in LATEX_TOKEN.findall(escaped)]
    assert "".join(shown) == on_one_line(text)


def test_usual_names_stay_readable():
    for name in ("tangent-space", "braindecode:EEGNet", "training.lr=0.01", "0.5", "Müller (day 2)"):
        assert markdown_text(name) == latex_text(name) == name


def test_an_address_does_not_become_a_link():
    assert markdown_text("http://a www.b c@d") == "http&#58;//a www&#46;b c&#64;d"
