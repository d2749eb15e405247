"""R's data frames, tibbles and data.tables, in .rds and .RData files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.files.arrow_types import MOMENT, TOO_FAR
from ivdl_torch.files.faults import blame_column
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.r_objects import SAVE_BINARY, RObject, parse
from ivdl_torch.files.tables import SEVERAL, Source, fold

MICROSECONDS = {"Date": 86_400e6, "POSIXct": 1e6}  # in the unit that each counts from 1970
VECTORS = ("LGL", "INT", "REAL", "STR")


def open_r(path: Path, options: FileOptions) -> Source:
    frame = choose_frame(parse(path, options.encoding), options.sheet)
    names = [name for name, _ in frame.items()]
    columns = [column for _, column in frame.items()]
    rows = count_rows(frame)

    def cells(position: int) -> pa.Array:
        with blame_column(names[position]):
            return as_array(columns[position], rows)

    def read(positions: list[int]) -> Iterator[pa.Table]:
        yield pa.table(list(map(cells, positions)), [names[position] for position in positions])

    if not columns:
        raise InputError("It is empty.")
    labels = {position: value_labels(column) for position, column in enumerate(columns)}
    titles = {at: words[0] for at, column in enumerate(columns) if (words := column.words("label"))}
    return Source(names, read, labels, titles)


def choose_frame(content: RObject, sheet: str | None) -> RObject:
    if is_frame(content):
        return content
    frames = {
        name or str(number): item
        for number, (name, item) in enumerate(content.items(), 1)
        if is_frame(item)
    }
    names = list(frames)
    if not names:
        raise InputError("It holds no data frame. Save the table as one, with as.data.frame.")
    found = [sheet] if sheet in names else [n for n in names if not sheet or fold(n) == fold(sheet)]
    if not found:
        raise InputError(f"It has no data frame {sheet!r}, only {names}.{suggestion(sheet, names)}")
    if len(found) > 1:
        raise InputError(f"The table may be any of the data frames {found}. Set sheet.")
    return frames[found[0]]


def is_frame(item: RObject) -> bool:
    return item.type == "VEC" and "data.frame" in item.words("class")


def count_rows(frame: RObject) -> int:
    row_names = frame.attribute("row.names")
    names = row_names.node.value if row_names else []
    is_count = len(names) == 2 and names[0] is np.ma.masked  # R stores 1 to n as NA and −n.
    return abs(int(names[1])) if is_count else len(names)


def as_array(column: RObject, rows: int) -> pa.Array:
    if column.type not in VECTORS or len(column.node.value) != rows:  # a list or a matrix
        return pa.nulls(rows, SEVERAL)
    if column.type == "STR":
        gaps = set(column.words("na_values"))
        return pa.array([None if cell in gaps else cell for cell in column.strings()], pa.string())
    classes = column.words("class")
    values, missing = np.ma.getdata(column.node.value), np.ma.getmaskarray(column.node.value)
    if "factor" in classes:
        levels = pa.array(column.words("levels"), pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(values - 1, mask=missing), levels)
    if "integer64" in classes:  # the bits of an integer, in the place of a float
        if column.is_ascii:  # R rounds those floats, and writes most negative integers as NaN.
            raise InputError(f"It is an integer64, whose digits an ASCII file loses. {SAVE_BINARY}")
        values = values.view(np.int64)
        return pa.array(values, mask=values == np.iinfo(np.int64).min)
    if unit := next((MICROSECONDS[name] for name in classes if name in MICROSECONDS), None):
        missing = missing | ~np.isfinite(values)
        ticks = (np.where(missing, 0, values) * unit).round()
        if (np.abs(ticks) >= 2.0**63).any():
            raise InputError(TOO_FAR)
        return pa.array(ticks.astype(np.int64), MOMENT, mask=missing)
    return pa.array(values, mask=missing | declared_missing(column, values))


def declared_missing(column: RObject, values: np.ndarray) -> np.ndarray:
    """The values that SPSS declared missing, which haven can keep."""
    missing = np.zeros(len(values), bool)
    if codes := column.attribute("na_values"):
        missing |= np.isin(values, codes.node.value)
    if span := column.attribute("na_range"):
        missing |= (values >= span.node.value[0]) & (values <= span.node.value[1])
    return missing


def value_labels(column: RObject) -> dict[Any, str]:
    """What haven keeps of a Stata, SPSS or SAS file's labels. A factor already holds its own."""
    labels = column.attribute("labels")
    if not labels or labels.type not in VECTORS or "factor" in column.words("class"):
        return {}
    codes = labels.strings() if labels.type == "STR" else labels.node.value.tolist()
    named = zip(codes, labels.words("names"), strict=False)
    return {code: label for code, label in named if code is not None and code == code}
