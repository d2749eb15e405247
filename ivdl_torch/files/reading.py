"""From a file to data frames: the wanted columns, typed, whole or in pieces."""

import os
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.files import identifiers, numbers
from ivdl_torch.files.arrow_types import as_type, is_bytes, shared_type, unwrap, unwrapped_type
from ivdl_torch.files.cells import clean, without_markers
from ivdl_torch.files.column_reader import Column
from ivdl_torch.files.error_cells import about_error_cells
from ivdl_torch.files.faults import blame, blame_column
from ivdl_torch.files.fetching import local_table
from ivdl_torch.files.opening import open_source
from ivdl_torch.files.plan import Request, listed, plan
from ivdl_torch.files.tables import Cells, Share, Source, is_numeric, is_text
from ivdl_torch.settings import as_group, check_count

NULLABLE = {
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
}

Item = TypeVar("Item")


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
    """Read a text table, or a JSON Lines, Parquet, Feather, R, Stata, SPSS, SAS or Excel file.

    Args:
        path: The file, which may be compressed, a folder of parts, or a Delta table. A URL
            such as ``s3://bucket/claims`` is copied to the temporary folder while it is read.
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
        read, ``attrs["labels"]`` holds the columns' labels from R, Stata, SPSS or SAS, and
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
    """Like `read_table` for the formats that stream, ``rows`` at a time, in at least one piece.

    A later piece may hold a fraction or a gap, so numbers are floats, or nullable integers where
    the file stores them so. ``attrs["empty_rows"]`` is a running count.
    """
    check_count("rows", rows, 1)
    return frames(path, rows, keywords)


def read_share(
    path: str | PathLike[str], share: Share, *, rows: int, **keywords: Any
) -> Iterator[pd.DataFrame]:
    """As `read_pieces`, for one share of the rows. It refuses unless they mean the same alone."""
    return frames(path, rows, keywords, share)


def column_names(path: str | PathLike[str], **keywords: Any) -> list[str]:
    """The names in the file, with ``""`` where a column has none."""
    with local_table(path) as path, blame(f"Cannot read {path}."), ExitStack() as scratch:
        return opener(path, as_group("The reader", keywords, Request), False, scratch)().names


def table_fingerprint(path: str | PathLike[str], **keywords: Any) -> str | None:
    """What tells two copies of a table apart, if its format can be read in shares."""
    with local_table(path) as path, blame(f"Cannot read {path}."), ExitStack() as scratch:
        request = as_group("The reader", keywords, Request)
        return opener(path, request, True, scratch)().fingerprint()


def opener(
    path: str | PathLike[str], request: Request, stream: bool, scratch: ExitStack
) -> Callable[[], Source]:
    wanted = listed(request.columns)
    place = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's fails on an unknown ~user)
    return partial(open_source, place, request, wanted, stream, scratch)


def frames(
    path: str | PathLike[str],
    rows: int | None,
    keywords: dict[str, Any],
    share: Share | None = None,
) -> Iterator[pd.DataFrame]:
    request = as_group("The reader", keywords, Request)
    with local_table(path) as path, blame(f"Cannot read {path}."), ExitStack() as scratch:
        opened = opener(path, request, bool(rows), scratch)
        aside = cache(opened)  # for looks ahead, which must not disturb the count of empty rows

        def whole_column(column: Column, cells: Cells) -> Iterator[Cells]:
            if rows:
                yield from (table.column(0) for table in pieces(aside(), [column.position], rows))
            else:
                yield cells

        source = opened()
        columns = plan(source, request, cache(lambda: shown_decimal(aside())))
        titles = {c.name: source.titles[c.position] for c in columns if c.position in source.titles}
        # With no columns wanted, one is still read, to count the rows.
        positions = [column.position for column in columns] or [0]

        def typed(table: pa.Table) -> pd.DataFrame:
            values = {}
            for column, cells in zip(columns, table.columns, strict=False):
                with blame_column(column.name):
                    settle(column, cells, partial(whole_column, column, cells))
                    values[column.name] = as_series(column.read(cells), column, whole=not rows)
                    if share and not column.reads_alone(cells):
                        raise InputError("What its text means may depend on the other rows.")
            return pd.DataFrame(values, index=pd.RangeIndex(len(table)), copy=False)

        if share:
            if source.share is None:
                raise InputError("Its format cannot skip to a row.")
            typed(next(pieces(source, positions, rows)))  # The first rows settle every share.
            source = replace(source, read=source.share(share).read)
        counted = ((table, source.empty_rows) for table in pieces(source, positions, rows))
        tables = scratch.enter_context(closing(read_ahead(counted))) if rows else counted
        for table, empty_rows in tables:
            frame = typed(table)
            frame.attrs["reading"] = {column.name: column.reading() for column in columns}
            frame.attrs["labels"], frame.attrs["empty_rows"] = titles, empty_rows
            yield frame
        for column in (column for column in columns if column.is_grouped and not request.decimal):
            if source.check_marks and (check := aside().check_marks):
                with blame_column(column.name):
                    check(column.position, column.decimal or ".")
    if source.empty_rows:
        finding = f"Empty rows in {Path(path).name} were left out: {source.empty_rows:,}."
        message = Caution("skipped_input", finding, "Check that no one's data belong there.")
        warnings.warn(message, IVDLWarning, stacklevel=3)
    for column in (column for column in columns if column.errors):
        message = about_error_cells(f"column {column.name!r}", column.errors.total(), column.name)
        warnings.warn(message, IVDLWarning, stacklevel=3)


def read_ahead(items: Iterator[Item]) -> Generator[Item, None, None]:
    """The same items. A thread gets the next while the caller works on this one."""
    with ThreadPoolExecutor(1) as reader:
        following = reader.submit(next, items, None)
        while (item := following.result()) is not None:
            following = reader.submit(next, items, None)
            yield item


def shown_decimal(source: Source) -> str | None:
    """The decimal mark of the file's columns of numbers, if some show one and they agree."""
    marks = set()
    for cells in filter(is_text, next(source.read(list(range(len(source.names)))))[:2000].columns):
        cells = without_markers(clean(cells, ()))
        mark = numbers.shown_decimal(cells)
        if mark and pc.all(numbers.is_number(cells, mark)).as_py():
            marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def settle(column: Column, cells: Cells, look_ahead: Callable[[], Iterable[Cells]]) -> None:
    """Settle a column by these cells or, where they cannot tell, by later ones."""
    if column.hexadecimal is None and is_bytes(unwrapped_type(cells.type)):
        column.hexadecimal = not all(identifiers.hold_text(unwrap(part)) for part in look_ahead())
    column.settle(cells)
    for later in () if column.kind else look_ahead():
        column.settle(later)
        if column.kind:
            return
    column.kind = column.kind or ("code" if column.categorical else "number")


def pieces(source: Source, positions: list[int], rows: int | None) -> Iterator[pa.Table]:
    """Tables of ``rows`` rows and then the rest, or one of every row. Never none."""
    held: list[pa.Table] = []
    count, given, names = 0, False, [source.names[position] for position in positions]
    for table in source.read(positions):
        held.append(table.rename_columns(names))
        count += len(table)
        while rows and count >= rows:
            joined = join(held)
            yield joined[:rows]
            held, count, given = [joined[rows:]], count - rows, True
    if count:
        yield join(held)
    elif not given:
        yield pa.table([pa.array([], pa.string())] * len(names), names)


def join(tables: list[pa.Table]) -> pa.Table:
    """One table from parts that may store a column differently."""
    if all(table.schema == tables[0].schema for table in tables):
        return pa.concat_tables(tables)
    columns = []
    for place, name in enumerate(tables[0].column_names):
        chunks = [chunk for table in tables for chunk in table.column(place).chunks]
        with blame_column(name):
            kind = shared_type({each.type for each in chunks if each.null_count < len(each)})
            columns.append(pa.chunked_array([as_type(each, kind) for each in chunks], kind))
    return pa.table(columns, tables[0].column_names)


def as_series(values: Cells, column: Column, whole: bool) -> pd.Series:
    if identifiers.is_exact(values.type):
        return pd.Series(values.to_pylist(), dtype=object)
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
