"""What every format's reader returns, the limits that it keeps, and how names are matched."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError, suggestion

# Far beyond any real table. They bound the memory that a damaged file can take.
MOST_COLUMNS, LONGEST_LINE, LONGEST_CELL = 50_000, 8_000_000, 100_000

SEVERAL = pa.list_(pa.null())  # stands for a column of lists or records, which is never read

Cells = Any  # An Arrow array, chunked or not.


@dataclass(frozen=True)
class Share:
    """One of ``count`` consecutive runs of a table's rows, which are about equally long."""

    number: int
    count: int

    def of(self, n_rows: int) -> range:
        return range(n_rows * self.number // self.count, n_rows * (self.number + 1) // self.count)


@dataclass
class Source:
    """An open table whose columns are not yet typed."""

    names: list[str]  # "" where a column has none
    read: Callable[[list[int]], Iterator[pa.Table]]  # the columns at these positions, in batches
    labels: dict[int, dict[Any, str]] = field(default_factory=dict)  # value labels, by position
    titles: dict[int, str] = field(default_factory=dict)  # the columns' own labels, likewise
    point_is_usual: bool = True  # whether 1.234 needs no more proof that it has decimals
    check_marks: Callable[[int, str], None] | None = None  # of a column, if parts may differ in it
    decimals: dict[int, str] = field(default_factory=dict)  # marks that are certain, by position
    empty_rows: int = 0  # left out so far
    share: Callable[[Share], "Source"] | None = None  # if the format can skip to a row
    fingerprint: Callable[[], str | None] = lambda: None  # of such a table, from a glance at it


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_large_string(cells.type) or pa.types.is_string(cells.type))


def is_numeric(cells: Cells) -> bool:
    return bool(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type))


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"It has over {MOST_COLUMNS:,} columns, the limit. Keep those you need.")


def check_lengths(cells: Cells) -> None:
    def is_over(length: Callable[[Cells], Cells]) -> bool:
        return (pc.max(length(cells)).as_py() or 0) > LONGEST_CELL

    if cells.type in (pa.binary(), pa.large_binary()) and is_over(pc.binary_length):
        raise long_cell()
    # Counting bytes is free, and counting characters is not.
    if is_text(cells) and is_over(pc.binary_length) and is_over(pc.utf8_length):
        raise long_cell()


def long_cell() -> InputError:
    return InputError(f"A cell has over {LONGEST_CELL:,} characters, the limit.")


def tidy(text: object) -> str:
    """Text with accents composed, and one plain space wherever there was any white space."""
    return " ".join(unicodedata.normalize("NFC", str(text)).split())


def fold(text: object) -> str:
    return tidy(text).casefold()


def locate(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each wanted column is. The exact name wins; else case and spaces are ignored."""
    names = [name or f"column_{position + 1}" for position, name in enumerate(names)]
    alike: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        alike.setdefault(fold(name), []).append(position)
    positions = []
    for name in wanted:
        close = alike.get(fold(name), [])
        found = [position for position in close if tidy(names[position]) == tidy(name)] or close
        if not found:
            listed = ", ".join(repr(other[:40]) for other in names[:20])
            hint = suggestion(name, names) or (
                f" Its columns are {listed}{', ...' * (len(names) > 20)}."
                " If those are not the names, set header_row or separator."
            )
            raise InputError(f"There is no column {name!r}.{hint}", column=name)
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns are named {name!r}. Rename all but one.", column=name
            )
        positions += found
    return positions


def require(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"This format needs another package: pip install {package}") from None
