"""JSON Lines: an object on each line.

Arrow's reader rounds long integers and stops where a type changes, so Python's reads the lines.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ivdl_torch.errors import InputError
from ivdl_torch.files.decoding import decode
from ivdl_torch.files.delimited import ended, long_line
from ivdl_torch.files.numbers import spell_float
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.parts import Batches, Parts, blame_part, join_parts
from ivdl_torch.files.tables import LONGEST_LINE, SEVERAL, Source, check_width

Record = dict[str, Any]


def open_json(parts: Parts, options: FileOptions) -> Source:
    def blocks() -> Iterator[tuple[Path, list[Record]]]:
        for path in parts:
            with blame_part(path, parts):
                yield from ((path, block) for block in records(path, options.encoding))

    # A key or a type may first appear in the last line, so all are seen before any is read.
    kinds: dict[str, set[str]] = {}
    for _, block in blocks():
        for name, values in by_key(block).items():
            kinds.setdefault(name, set()).update(kinds_of(values))
        check_width(len(kinds))
    if not kinds:
        raise InputError("It is empty.")
    names = list(kinds)
    # A partition's name stands in for a line that lacks its key, in the type of those that have it.
    defaults = {
        path: {
            name: as_stored(key.as_py(), kinds[name]) for name, key in keys.items() if name in kinds
        }
        for path, keys in parts.items()
    }
    for name, values in by_key(list(defaults.values())).items():
        kinds[name] |= kinds_of(values)

    def batches(positions: list[int]) -> Batches:
        wanted = [names[position] for position in positions]
        for path, block in blocks():
            columns = []
            for name in wanted:
                default = defaults[path].get(name)
                values = [record.get(name, default) for record in block]
                columns.append(as_array(values, kinds[name], options.decimal))
            yield path, pa.table(columns, wanted)

    return join_parts(parts, names, batches)


def as_stored(text: str | None, kinds: set[str]) -> Any:
    if text and kinds & {"int", "float", "bool"}:
        for convert in (int, float, json.loads):
            with suppress(ValueError):
                return convert(text.lower())
    return text


def records(path: Path, encoding: str | None) -> Iterator[list[Record]]:
    rest, first = "", 1
    for block in ended(decode(path, encoding)):
        *lines, rest = (rest + block).split("\n")
        yield parse_lines(lines, first)
        first += len(lines)
        if len(rest) > LONGEST_LINE:
            raise not_an_object(first) if rest.lstrip().startswith("[") else long_line(first)


def parse_lines(lines: list[str], first: int) -> list[Record]:
    filled = list(filter(str.strip, lines))
    with suppress(ValueError, RecursionError):  # All at once is quick, but cannot name a line.
        found = json.loads("[" + ",\n".join(filled) + "]")
        if len(found) == len(filled) and set(map(type, found)) <= {dict}:
            return found
    return [parse(line, number) for number, line in enumerate(lines, first) if line.strip()]


def parse(line: str, number: int) -> Record:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise not_an_object(number)
    return record


def not_an_object(line: int) -> InputError:
    return InputError(
        f"Line {line:,} is not one whole JSON object. The file may be cut short, or it may be one"
        " JSON document: then save it as JSON Lines, with an object on each line."
    )


def by_key(block: list[Record]) -> dict[str, list[Any]]:
    """The values that each key has. Lines with the same keys are turned into columns together."""
    alike: dict[tuple[str, ...], list[Any]] = {}
    for record in block:
        alike.setdefault(tuple(record), []).append(record.values())
    columns: dict[str, list[Any]] = {}
    for names, rows in alike.items():
        for name, values in zip(names, zip(*rows, strict=True), strict=True):
            columns.setdefault(name, []).extend(values)
    return columns


def kinds_of(values: list[Any]) -> set[str]:
    """The names of the values' types, with "long" past a float's digits and "huge" past int64."""
    kinds = {kind.__name__ for kind in set(map(type, values))} - {"NoneType"}
    if "int" in kinds:
        largest = max(abs(value) for value in values if type(value) is int)
        kinds |= {name for name, bits in (("long", 53), ("huge", 63)) if largest >= 2**bits}
    return kinds


def as_array(values: list[Any], kinds: set[str], decimal: str | None) -> pa.Array:
    """One type that holds the whole column, or else text, to be read like a CSV's."""
    if kinds & {"list", "dict"}:
        return pa.nulls(len(values), SEVERAL)
    if kinds <= {"int", "long"}:
        return pa.array(values, pa.int64())
    if kinds <= {"int", "float"}:
        return pa.array(values, pa.float64())
    if kinds == {"bool"}:
        return pa.array(values, pa.bool_())
    if kinds != {"str"}:  # pandas and Python write a bare NaN for missing text too.
        values = [None if pd.isna(value) else spell(value, decimal) for value in values]
    try:
        return pa.array(values, pa.string())
    except UnicodeEncodeError:  # JSON allows half an emoji, as in a text that was shortened.
        escaped = [value and value.encode(errors="backslashreplace") for value in values]
        return pa.array(escaped, pa.string())


def spell(value: Any, decimal: str | None) -> str:
    return spell_float(value, decimal) if isinstance(value, float) else str(value)
