"""One table from the parts that a folder holds."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError
from ivdl_torch.files import numbers
from ivdl_torch.files.cells import clean
from ivdl_torch.files.faults import blame
from ivdl_torch.files.tables import Source, is_text, locate

Keys = dict[str, pa.Scalar]  # the columns that have one value throughout a part
Parts = dict[Path, Keys]
Batches = Iterator[tuple[Path, pa.Table]]


def blame_part(path: Path, parts: Parts | None = None) -> AbstractContextManager[None]:
    """Name the part in a fault, unless it is the only one."""
    return nullcontext() if parts and len(parts) == 1 else blame(f"Its part {path.name}:")


def join_parts(parts: Parts, stored: list[str], batches: Callable[[list[int]], Batches]) -> Source:
    """The columns that the parts store, which ``batches`` gives by position, and their keys."""
    names = stored + [key for key in next(iter(parts.values()), {}) if key not in stored]

    def read(positions: list[int]) -> Iterator[pa.Table]:
        # With only keys wanted, one column is still read, to count the rows.
        own = sorted({position for position in positions if position < len(stored)}) or [0]
        for path, table in batches(own):
            columns = dict(zip(own, table.columns, strict=True))
            for position in set(positions) - columns.keys():
                columns[position] = pa.repeat(parts[path][names[position]], len(table))
            yield pa.table([columns[at] for at in positions], [names[at] for at in positions])

    # A folder like dose=1.125 has a decimal point, whatever the text within it has.
    marks = {
        at: {mark for keys in parts.values() for mark in ".," if mark in str(keys[names[at]])}
        for at in range(len(stored), len(names))
    }
    return Source(names, read, decimals={at: "." for at in marks if marks[at] == {"."}})


def open_each(parts: Parts, open_part: Callable[[Path], Source]) -> Source:
    """Parts that each name their own columns, in any order."""
    sources = {}
    for path in parts:
        with blame_part(path):
            sources[path] = open_part(path)
    stored = next(iter(sources.values())).names

    def batches(positions: list[int]) -> Batches:
        empty_rows = 0
        for path, source in sources.items():
            with blame_part(path):
                for table in source.read(same_columns(positions, stored, source.names)):
                    joined.empty_rows = empty_rows + source.empty_rows
                    yield path, table
            empty_rows += source.empty_rows

    def check_marks(position: int, decimal: str) -> None:
        if position < len(stored):
            check_thousands(batches([position]), decimal)

    joined = join_parts(parts, stored, batches)
    joined.check_marks = check_marks
    joined.point_is_usual = all(source.point_is_usual for source in sources.values())
    return joined


def check_thousands(batches: Batches, decimal: str) -> None:
    """One part's 1.5 is no proof that another's 1,125 is a thousand: they may have two authors."""
    shown, doubts, has_decimals = set(), {}, False
    for path, table in batches:
        if is_text(cells := table.column(0)):
            marked = numbers.with_marks(clean(cells, ()))
            marked = marked.filter(numbers.is_number(marked))
            has_decimals |= bool(pc.any(pc.match_substring(marked, decimal)).as_py())
            if numbers.shown_decimal(marked):
                shown.add(path)
            elif len(grouped := marked.filter(pc.match_substring(marked, numbers.GROUPS[decimal]))):
                doubts[path] = grouped[0].as_py()
    for path in (path for path in doubts if has_decimals and path not in shown):
        raise InputError(
            f"In {doubts[path]!r}, in the part {path.name}, the mark may start the decimals or"
            f" group the thousands. If every part's decimal mark is {decimal!r}, set decimal."
            " Otherwise save the parts in one way."
        )


def same_columns(positions: list[int], first: list[str], names: list[str]) -> list[int]:
    """Where the first part's columns are in a part with these names."""
    if names == first:
        return positions
    try:
        return locate([first[at] or f"column_{at + 1}" for at in positions], names)
    except InputError as error:
        raise error.reworded(f"{error} Every part needs a header with the same names.") from None
