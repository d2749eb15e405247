"""From a file to data frames: the wanted columns, typed, whole or in pieces."""

import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.data.file_options import FileOptions
from ivdl_torch.data.files import numbers
from ivdl_torch.data.files.cells import clean, is_text, without_markers
from ivdl_torch.data.files.column import Column
from ivdl_torch.data.files.formats import open_source
from ivdl_torch.data.files.source import Cells, Source, locate, tidy
from ivdl_torch.data.files.value_labels import spell_codes
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.settings import as_group, check_count

DAMAGE = (OSError, EOFError, UnicodeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_table(
    path: str | PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    missing_values: Sequence[Any] | Mapping[str, Any] = (),
    like: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a text table, or a Parquet, Feather, Stata, SPSS, SAS or Excel file.

    Args:
        path: The file, or a folder of Parquet files.
        columns: The columns to read, whatever their case and spacing in the file. By default,
            all that have a name.
        categorical: Columns to keep as text, as written.
        numeric: Columns that must be numbers. A column with value labels gives its codes.
        missing_values: More cells that mean missing: a list, or a list for each column by name.
        like: Another frame's ``attrs["reading"]``, to read these columns as those were.
        **options: ``separator``, ``decimal``, ``encoding``, ``header_row``, ``sheet`` and
            ``date_order``, for a file that leaves them in doubt.

    Returns:
        The table. ``attrs["reading"]`` says how each column was read, and
        ``attrs["empty_rows"]`` counts the empty rows that were left out.

    Raises:
        InputError: The file is damaged, or can be read in more than one way.
    """
    [frame] = frames(path, None, columns, categorical, numeric, missing_values, like, options)
    return frame


def read_pieces(
    path: str | PathLike[str],
    *,
    rows: int = 131072,
    columns: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    missing_values: Sequence[Any] | Mapping[str, Any] = (),
    like: Mapping[str, Any] | None = None,
    **options: Any,
) -> Iterator[pd.DataFrame]:
    """Like `read_table` for text and Parquet, ``rows`` at a time, and in at least one piece.

    A later piece may hold a fraction or a gap, so numbers are always floats and truth values
    nullable. ``attrs["empty_rows"]`` is a running count.
    """
    check_count("rows", rows, 1)
    return frames(path, rows, columns, categorical, numeric, missing_values, like, options)


def frames(
    path: str | PathLike[str],
    rows: int | None,
    wanted: Sequence[str] | None,
    categorical: Sequence[str],
    numeric: Sequence[str],
    missing: Sequence[Any] | Mapping[str, Any],
    like: Mapping[str, Any] | None,
    keywords: dict[str, Any],
) -> Iterator[pd.DataFrame]:
    options = as_group("The reader", keywords, FileOptions)
    with blame(f"Cannot read {path}."):
        source = open_source(Path(path).expanduser(), options, listed(wanted), rows is not None)
        named = [tidy(name) for name in source.names if name]
        names = named if wanted is None else list(dict.fromkeys(listed(wanted)))
        positions = locate(names, source.names)
        columns = plan(source, names, options, categorical, numeric, missing, like or {})
        # With no columns wanted, one is still read, to count the rows.
        for table in pieces(source, positions or [0], rows):
            values = {}
            for column, position, cells in zip(columns, positions, table.columns, strict=False):
                with blame(f"Column {column.name!r}:"):
                    column.settle(cells)
                    if not column.kind:
                        look_ahead(column, pieces(source, [position], rows) if rows else [])
                    values[column.name] = as_series(column.read(cells), column, rows is None)
            frame = pd.DataFrame(values, index=pd.RangeIndex(len(table)), copy=False)
            frame.attrs["reading"] = {column.name: column.reading() for column in columns}
            frame.attrs["empty_rows"] = source.empty_rows
            yield frame
    if source.empty_rows:
        message = f"Empty rows in {Path(path).name} were left out: {source.empty_rows:,}."
        warnings.warn(message, IVDLWarning, stacklevel=3)


def plan(
    source: Source,
    names: list[str],
    options: FileOptions,
    categorical: Sequence[str],
    numeric: Sequence[str],
    missing: Sequence[Any] | Mapping[str, Any],
    like: Mapping[str, Any],
) -> list[Column]:
    """What the arguments and the file's own labels say about each column."""
    texts, amounts = (set(locate(listed(group), source.names)) for group in (categorical, numeric))
    if both := texts & amounts:
        raise InputError(f"Column {source.names[min(both)]!r} must be numbers, so not categorical.")
    own = missing if isinstance(missing, Mapping) else {}
    own_missing = dict(zip(locate(list(own), source.names), own.values(), strict=True))
    folded = {tidy(name).casefold(): reading for name, reading in like.items()}
    file_decimal = cache(lambda: shown_decimal(source))
    columns = []
    for name, position in zip(names, locate(names, source.names), strict=True):
        before = like.get(name) or folded.get(tidy(name).casefold(), {})
        kind = "number" if position in amounts else before.get("kind")
        if position in texts and kind not in ("text", "code"):
            kind = None
        labels = spell_codes(source.labels.get(position, {}))
        if kind in ("text", "code"):
            labels = labels or before.get("labels", {})
        gaps = listed(own_missing.get(position) if isinstance(missing, Mapping) else missing)
        gaps = list(dict.fromkeys([*map(str, gaps), *before.get("missing", [])]))
        words = {gap.strip().casefold() for gap in gaps}
        gaps += [code for code, label in labels.items() if label.casefold() in words]
        columns.append(
            Column(
                name,
                kind,
                categorical=position in texts,
                missing=list(dict.fromkeys(gaps)),
                labels=labels,
                decimal=options.decimal,
                date_order=options.date_order,
                like=before,
                file_decimal=file_decimal,
                point_is_usual=source.separator not in (";", "\t"),
            )
        )
    return columns


def listed(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(values) if pd.api.types.is_list_like(values) else [values]


def shown_decimal(source: Source) -> str | None:
    """The decimal mark of the file's columns of numbers, if some show one and they agree."""
    if source.separator is None:
        return None
    counted, marks = source.empty_rows, set()
    for cells in next(source.read(list(range(len(source.names)))))[:2000].columns:
        cells = without_markers(clean(cells, ()))
        mark = numbers.shown_decimal(cells)
        if mark and pc.all(numbers.is_number(cells, mark)).as_py():
            marks.add(mark)
    source.empty_rows = counted
    return marks.pop() if len(marks) == 1 else None


def look_ahead(column: Column, tables: Iterable[pa.Table]) -> None:
    """Settle a column that starts empty by its first values, wherever they are."""
    for table in tables:
        column.settle(table.column(0))
        if column.kind:
            return
    column.kind = "code" if column.categorical else "number"


def pieces(source: Source, positions: list[int], rows: int | None) -> Iterator[pa.Table]:
    """Tables of ``rows`` rows and then the rest, or one of every row. Never none."""
    held: list[pa.Table] = []
    count, given = 0, False
    for table in source.read(positions):
        held.append(table.rename_columns([str(index) for index in range(len(positions))]))
        count += len(table)
        while rows and count >= rows:
            joined = pa.concat_tables(held, promote_options="permissive")
            yield joined[:rows]
            held, count, given = [joined[rows:]], count - rows, True
    if count:
        yield pa.concat_tables(held, promote_options="permissive")
    elif not given:
        yield pa.table({str(index): pa.array([], pa.string()) for index in range(len(positions))})


def as_series(values: Cells, column: Column, whole: bool) -> pd.Series:
    is_complete = whole and not values.null_count
    if column.kind == "boolean" and not is_complete:
        return values.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    if column.kind != "number" or is_text(values):
        return values.to_pandas()
    if is_complete and len(values) and is_whole(values):
        return values.cast(pa.int64()).to_pandas()
    try:
        return values.cast(pa.float64(), safe=column.inferred).to_pandas()
    except pa.ArrowInvalid:
        raise InputError(
            "Its whole numbers are too long to keep every digit."
            " If they are identifiers, add it to categorical."
        ) from None


def is_whole(values: Cells) -> bool:
    if pa.types.is_integer(values.type):
        return bool(pc.max(values).as_py() < 2**63)
    exact = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))
    return bool(pc.all(exact).as_py())


@contextmanager
def blame(subject: str) -> Iterator[None]:
    """Say where a fault lies, and turn the libraries' own errors into the package's."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject} {error}") from None
    except PermissionError as error:
        raise InputError(f"{subject} {error.strerror}.") from None
    except (*DAMAGE, pa.ArrowException) as error:
        raise InputError(f"{subject} It is damaged or cut short ({str(error)[:200]}).") from None
