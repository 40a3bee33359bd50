"""Reads and writes YAML as people mean it: `1e-3` is a number, `no` and `010` are not a boolean and an octal."""

import re
from pathlib import Path
from typing import Any

import yaml

from eegdl import limits
from eegdl.errors import EegdlError
from eegdl.files import read_text

_SCALAR_PATTERNS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """Knows only the scalars in `_SCALAR_PATTERNS`, and refuses a key that is given twice."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen: set[str] = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


for _tag, _pattern in _SCALAR_PATTERNS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)


def _check_size(text: str, source: str) -> None:
    """Refuse deep nesting, and aliases that would unfold to far more than the text holds.

    Size is counted in the parser's events, and an alias counts as all that its anchor holds.
    """
    anchor_sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []  # each one's anchor, and the size at its start
    size = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            size += anchor_sizes.get(event.anchor, limits.CONFIG_BYTES)  # an anchor that is still open has no end
        else:
            size += 1
        if isinstance(event, yaml.ScalarEvent):
            anchor_sizes[event.anchor] = 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, size))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size_at_start = open_collections.pop()
            anchor_sizes[anchor] = size - size_at_start
        if len(open_collections) > limits.CONFIG_DEPTH or size > limits.CONFIG_BYTES:
            raise EegdlError(f"{source} nests deeper than {limits.CONFIG_DEPTH} levels, or its aliases do not end.")


def parse_yaml(text: str, source: str) -> Any:
    text = text.replace("\xa0", " ").rstrip("\x1a")  # no-break spaces, and DOS's mark for the end of a file
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, EegdlError):
            raise
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or error
        raise EegdlError(f"{source}{where} is not valid YAML: {problem}.") from error


def read_yaml(path: Path) -> dict[str, Any]:
    """Return the content of a file that must hold `key: value` lines."""
    content = parse_yaml(read_text(path, limits.CONFIG_BYTES), str(path))
    if not isinstance(content, dict):
        problem = "is empty" if content is None else f"holds a {type(content).__name__}"
        raise EegdlError(f"{path} must hold `key: value` lines, but {problem}.")
    return {str(key): value for key, value in content.items()}


def dump_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
