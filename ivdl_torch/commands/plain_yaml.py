"""YAML that holds plain values only, and reads them as they look.

PyYAML's own rules make ``NO`` false, ``010`` eight and ``1e-3`` text, and let a repeated key win
in silence. Here the first two are text, the third is a number and the last is an error.
"""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from ivdl_torch.errors import InputError

MOST_CHARACTERS = 2**20
MOST_VALUES = 50_000
MOST_DEPTH = 16

_WHOLE = r"[-+]?(0|[1-9][0-9_]{0,99})"
_POWER = r"[eE][-+]?[0-9]+"
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": _WHOLE,
    "float": rf"({_WHOLE}\.[0-9]*|[-+]?\.[0-9]+)({_POWER})?|{_WHOLE}{_POWER}|[-+]?\.inf",
    "merge": r"<<",
}
_RESOLVERS = [
    (f"tag:yaml.org,2002:{kind}", re.compile(rf"({pattern})\Z"))
    for kind, pattern in _SCALARS.items()
]


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar = {None: _RESOLVERS}  # type: ignore[misc]

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is repeated", key.start_mark)
            seen.add(key.value if isinstance(key, yaml.ScalarNode) else None)
        return node


class _Dumper(yaml.SafeDumper):
    # Text is quoted if either this module or another reader would take it for something else.
    yaml_implicit_resolvers: ClassVar = {  # type: ignore[misc]
        **yaml.SafeDumper.yaml_implicit_resolvers,
        None: _RESOLVERS,
    }


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_CHARACTERS + 1)
        if len(content) > MOST_CHARACTERS:
            raise InputError(f"The config {path} is larger than the limit of 1 MiB.")
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"The config {path} is not UTF-8 text. Save it as UTF-8.") from error
    return load_yaml(text, f"The config {path}")


def load_yaml(text: str, name: str = "A value") -> Any:
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{name} cannot be read{line}: {error.problem}.") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{name} cannot be read: {' '.join(str(error).split())}.") from error


def dump_yaml(values: Any) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _check_size(text: str) -> None:
    """Measure the document as if its aliases were written out, before anything is built."""
    count = 0
    anchors: dict[str | None, tuple[int, int]] = {}  # Values and depth of what each one names.
    opened: list[tuple[str | None, int]] = []  # Each open collection's anchor and first value.
    depths = [0]  # The deepest finished child of each.
    for event in yaml.parse(text, _Loader):
        if getattr(event, "tag", None):
            raise ValueError("tags (!) are not allowed")
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            depths.append(0)
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, first), depth = opened.pop(), depths.pop() + 1
            anchors[anchor] = (count - first, depth)
            depths[-1] = max(depths[-1], depth)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise ValueError("an alias stands inside the value that it names")
            size, depth = anchors.get(event.anchor, (1, 0))
            count += size
            depths[-1] = max(depths[-1], depth)
        elif isinstance(event, yaml.ScalarEvent):
            size = 1 + len(event.value) // 1000  # Or aliases of a long text would fill the memory.
            anchors[event.anchor] = (size, 0)
            count += size
        if count > MOST_VALUES:
            raise ValueError(f"it holds more than the limit of {MOST_VALUES:,} values")
        if len(opened) + depths[-1] > MOST_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {MOST_DEPTH} levels")
