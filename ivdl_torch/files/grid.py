"""Finding the table in a grid of cells that a person laid out, in a text file or a sheet."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError
from ivdl_torch.files.tables import Source, fold

SAMPLE_ROWS = 200  # More find a header that lies further down, and take longer.
NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.I)


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int:
    """Which of the first rows holds the names, below any title, notes or row of group names."""
    names = set(map(fold, wanted))
    for index, row in enumerate(rows if len(names) > 1 else []):
        if names <= set(map(fold, row)):
            return index
    filled = [sum(map(bool, row)) for row in rows]
    numbers = [[cell for cell in row if NUMBER.fullmatch(cell)] for row in rows]
    most = max(filled, default=0)
    if not most:
        raise InputError("It is empty.")

    def is_full(index: int) -> bool:  # pandas and R leave the first column unnamed
        return filled[index] > 0 and filled[index] + (not rows[index][0]) >= most

    best = next(index for index in range(len(rows)) if 2 * filled[index] > most or is_full(index))
    for index in range(best + 1, min(best + 10, len(rows))):
        if is_full(best) or not any(numbers) or (numbers[index] and filled[index] > 2):
            break
        if not numbers[index] and filled[index] > filled[best]:
            best = index
    found = numbers[best]
    are_names = found == [str(n) for n in range(len(found))] or all(
        re.fullmatch(r"(19|20)\d\d", cell) for cell in found
    )
    if 2 * len(found) > filled[best] and not are_names:
        raise InputError(
            f"The row that should name the columns holds numbers: {', '.join(found[:5])[:80]}."
            " Add a row of names, or set header_row or separator."
        )
    return best


def data_rows(
    tables: Iterable[pa.Table], source: Source, positions: list[int]
) -> Iterator[pa.Table]:
    """The wanted columns of the rows that are not empty. Counts the others, but for the last."""
    source.empty_rows = waiting = 0
    last = None
    for table in tables:
        empty = empty_rows(table)
        if empty.all():
            waiting += len(empty)
            continue
        trailing = int(empty[::-1].argmin())
        source.empty_rows += waiting + int(empty.sum()) - trailing
        waiting = trailing
        previous, last = last, table.filter(~empty) if empty.any() else table
        yield last.select(positions)
    if last is not None:
        check_no_total(last if previous is None else pa.concat_tables([previous, last]))


def empty_rows(table: pa.Table) -> np.ndarray:
    empty = np.ones(len(table), dtype=bool)
    for cells in table.itercolumns():
        if pa.types.is_string(cells.type):
            empty &= pc.equal(pc.utf8_trim_whitespace(cells), "").fill_null(False).to_numpy()
        else:
            empty &= cells.is_null().to_numpy()
        if not empty.any():
            break
    return empty


def check_no_total(table: pa.Table) -> None:
    """A totals row would pass for one more person, with a huge outcome."""
    for cells in table.columns[:3]:
        label = cells[-1].as_py()
        is_total = isinstance(label, str) and TOTAL.fullmatch(label.strip())
        if is_total and len(cells) > 2 and pc.sum(pc.equal(cells, label)).as_py() == 1:
            raise InputError(f"Its last row, {label!r}, is a summary and not data. Delete it.")
