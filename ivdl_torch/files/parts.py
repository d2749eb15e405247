"""One table from the parts that a folder holds."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import pyarrow as pa

from ivdl_torch.errors import InputError
from ivdl_torch.files.faults import blame
from ivdl_torch.files.tables import Source, locate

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

    joined = join_parts(parts, stored, batches)
    joined.separators = {mark for source in sources.values() for mark in source.separators}
    joined.point_is_usual = all(source.point_is_usual for source in sources.values())
    return joined


def same_columns(positions: list[int], first: list[str], names: list[str]) -> list[int]:
    """Where the first part's columns are in a part with these names."""
    if names == first:
        return positions
    try:
        return locate([first[at] or f"column_{at + 1}" for at in positions], names)
    except InputError as error:
        raise InputError(f"{error} Every part needs a header with the same names.") from None
