"""From a file to data frames: the wanted columns, typed, whole or in pieces."""

import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.files import numbers
from ivdl_torch.files.cells import clean, without_markers
from ivdl_torch.files.column_reader import Column
from ivdl_torch.files.formats import open_source
from ivdl_torch.files.plan import Request, listed, plan
from ivdl_torch.files.tables import Cells, Source, is_numeric, is_text
from ivdl_torch.settings import as_group, check_count

DAMAGE = (OSError, EOFError, UnicodeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
NULLABLE = {
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
}


def read_table(
    path: str | PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    verbatim: Sequence[str] = (),
    missing_values: Sequence[Any] | Mapping[str, Any] = (),
    like: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a text table, or a Parquet, Feather, Stata, SPSS, SAS or Excel file.

    Args:
        path: The file, or a folder of Parquet files.
        columns: The columns to read, whatever their case and spacing in the file. By default,
            all that have a name.
        categorical: Columns whose numbers are labels.
        numeric: Columns that must be numbers. A column with value labels gives its codes.
        verbatim: Columns to copy and not to interpret, such as an identifier.
        missing_values: More cells that mean missing: a list, or a list for each column by name.
        like: Another frame's ``attrs["reading"]``, to read these columns as those were.
        **options: ``separator``, ``decimal``, ``encoding``, ``header_row``, ``sheet`` and
            ``date_order``, for a file that leaves them in doubt.

    Returns:
        The table, with text as pandas categories. ``attrs["reading"]`` says how each column was
        read, ``attrs["labels"]`` holds the columns' labels from Stata, SPSS or SAS, and
        ``attrs["empty_rows"]`` counts the empty rows that were left out.

    Raises:
        InputError: The file is damaged, or can be read in more than one way.
    """
    roles = {"columns": columns, "categorical": categorical, "numeric": numeric}
    cells = {"verbatim": verbatim, "missing_values": missing_values, "like": like}
    [frame] = frames(path, None, roles | cells | options)
    return frame


def read_pieces(
    path: str | PathLike[str], *, rows: int = 2**17, **keywords: Any
) -> Iterator[pd.DataFrame]:
    """Like `read_table` for text and Parquet, ``rows`` at a time, and in at least one piece.

    A later piece may hold a fraction or a gap, so numbers are floats, or nullable integers where
    Parquet stores them so. ``attrs["empty_rows"]`` is a running count.
    """
    check_count("rows", rows, 1)
    return frames(path, rows, keywords)


def column_names(path: str | PathLike[str], **keywords: Any) -> list[str]:
    """The names in the file, with ``""`` where a column has none."""
    with blame(f"Cannot read {path}."):
        return opener(path, as_group("The reader", keywords, Request), stream=False)().names


def opener(path: str | PathLike[str], request: Request, stream: bool) -> Callable[[], Source]:
    return partial(open_source, Path(path).expanduser(), request, listed(request.columns), stream)


def frames(
    path: str | PathLike[str], rows: int | None, keywords: dict[str, Any]
) -> Iterator[pd.DataFrame]:
    request = as_group("The reader", keywords, Request)
    opened = opener(path, request, stream=bool(rows))
    aside = cache(opened)  # for looks ahead, which must not disturb the count of empty rows
    with blame(f"Cannot read {path}."):
        source = opened()
        columns = plan(source, request, cache(lambda: shown_decimal(aside())))
        titles = {c.name: source.titles[c.position] for c in columns if c.position in source.titles}
        # With no columns wanted, one is still read, to count the rows.
        for table in pieces(source, [column.position for column in columns] or [0], rows):
            values = {}
            for column, cells in zip(columns, table.columns, strict=False):
                with blame(f"Column {column.name!r}:"):
                    column.settle(cells)
                    if not column.kind:
                        look_ahead(column, pieces(aside(), [column.position], rows) if rows else [])
                    values[column.name] = as_series(column.read(cells), column, whole=not rows)
            frame = pd.DataFrame(values, index=pd.RangeIndex(len(table)), copy=False)
            frame.attrs["reading"] = {column.name: column.reading() for column in columns}
            frame.attrs["labels"] = titles
            frame.attrs["empty_rows"] = source.empty_rows
            yield frame
    if source.empty_rows:
        message = f"Empty rows in {Path(path).name} were left out: {source.empty_rows:,}."
        warnings.warn(message, IVDLWarning, stacklevel=3)


def shown_decimal(source: Source) -> str | None:
    """The decimal mark of the file's columns of numbers, if some show one and they agree."""
    marks = set()
    for cells in filter(is_text, next(source.read(list(range(len(source.names)))))[:2000].columns):
        cells = without_markers(clean(cells, ()))
        mark = numbers.shown_decimal(cells)
        if mark and pc.all(numbers.is_number(cells, mark)).as_py():
            marks.add(mark)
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
    if is_text(values):
        return (values if column.kind == "verbatim" else values.dictionary_encode()).to_pandas()
    is_complete = whole and not values.null_count
    if is_numeric(values) and values.type != pa.uint64():
        is_integer = pa.types.is_integer(values.type)
        if whole and fits_both_types(values):
            is_integer = is_complete
        values = values.cast(pa.int64() if is_integer else pa.float64())
    return values.to_pandas(types_mapper=None if is_complete else NULLABLE.get)


def fits_both_types(values: Cells) -> bool:
    """Whether the numbers are whole, and short enough for a float to hold every digit."""
    floats = values.cast(pa.float64(), safe=False)
    exact = pc.and_(pc.equal(pc.floor(floats), floats), pc.less(pc.abs(floats), 2.0**53))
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
