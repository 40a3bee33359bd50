"""YAML as people write it: `1e-3` is a number, `no` and `010` are not a boolean and an octal."""

import re
from pathlib import Path
from typing import Any

import yaml

from eegdl import limits
from eegdl.errors import EegdlError
from eegdl.files import read_text

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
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


for _tag, _pattern in _SCALARS.items():
    for _kind in (_Loader, _Dumper):
        _kind.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)


def _check_size(text: str, source: str) -> None:
    """Refuse deep nesting, and aliases that would unfold to far more than the text holds."""
    sizes: dict[str | None, int] = {}
    open_nodes: list[tuple[str | None, int]] = []
    total = 0
    for event in yaml.parse(text, _Loader):
        total += sizes.get(event.anchor, limits.CONFIG_BYTES) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, total))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_nodes.pop()
            sizes[anchor] = total - start
        if len(open_nodes) > limits.CONFIG_DEPTH or total > limits.CONFIG_BYTES:
            raise EegdlError(f"{source} nests deeper than {limits.CONFIG_DEPTH} levels, or its aliases do not end.")


def parse_yaml(text: str, source: str) -> Any:
    text = text.replace("\xa0", " ").rstrip("\x1a")
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, EegdlError):
            raise
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise EegdlError(f"{source}{where} is not valid YAML: {getattr(error, 'problem', None) or error}.") from error


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path, limits.CONFIG_BYTES), str(path))
    if not isinstance(content, dict):
        found = "is empty" if content is None else f"holds a {type(content).__name__}"
        raise EegdlError(f"{path} must hold `key: value` lines, but {found}.")
    return {str(key): value for key, value in content.items()}


def dump_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
