"""What a column's cells are: missing, numbers, truth values, dates or text."""

import math
from collections.abc import Sequence
from contextlib import suppress
from string import ascii_lowercase

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError
from ivdl_torch.files.arrow_types import MOMENT, is_bytes, unwrap
from ivdl_torch.files.dates import is_date
from ivdl_torch.files.error_cells import ERRORS
from ivdl_torch.files.numbers import is_number, plain_numbers
from ivdl_torch.files.tables import Cells, is_numeric, is_text, tidy

# How statistical programs write a missing number. Among words these may be words.
MARKERS = [
    *("NA", "na", "N/A", "n/a", "n.a.", "#N/A", "<NA>", "NaN", "nan", "NAN", "NaT"),
    *("NULL", "null", "#NULL!", "\\N", ".", "._"),
    *(f".{letter}" for letter in ascii_lowercase + ascii_lowercase.upper()),
]
TRUTHS = ["true", "false"]
ANSWERS = ["yes", "no", "y", "n"]
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
FLOAT_DIGITS = 15


def plain(cells: Cells) -> Cells:
    """Cells as numbers, truth values, moments or trimmed text, and null where they are empty."""
    cells = unwrap(cells)
    kind = cells.type
    if pa.types.is_nested(kind):
        raise InputError("Its cells hold several values each. Give each value a column.")
    if is_bytes(kind):
        cells = cells.cast(pa.large_binary()).cast(pa.large_string())
    elif pa.types.is_duration(kind):
        microseconds = cells.cast(pa.duration("us"), safe=False).cast(pa.int64())
        cells = pc.divide(microseconds.cast(pa.float64(), safe=False), 1e6)
    elif pa.types.is_float16(kind):
        cells = cells.cast(pa.float64())
    elif not (is_numeric(cells) or is_text(cells) or kind in (pa.bool_(), MOMENT)):
        cells = cells.cast(pa.large_string())
    if not is_text(cells):
        return cells
    cells = pc.ascii_trim(cells, " \t\n\r\0")
    return blank(cells, pc.equal(cells, ""))


def clean(cells: Cells, missing: Sequence[str]) -> Cells:
    """Plain cells with one spelling for each character, and null where listed as missing."""
    cells = plain(cells)
    if is_numeric(cells):
        return without_codes(cells, missing)
    if missing and cells.type == MOMENT:  # such as 9999-12-31 for "not yet"
        return blank(cells, is_among(as_text(cells), missing))
    if not is_text(cells):
        return cells
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        distinct = pc.unique(cells).drop_null()
        composed = [tidy(text).translate(FULL_WIDTH) or None for text in distinct.to_pylist()]
        changed = pc.if_else(pc.string_is_ascii(distinct), distinct, pa.array(composed, cells.type))
        cells = changed.take(pc.index_in(cells, distinct))
    if missing:
        words = pa.array([tidy(value).lower() for value in missing], cells.type)
        cells = blank(cells, pc.is_in(pc.utf8_lower(cells), words))
    return cells


def blank(cells: Cells, where: Cells) -> Cells:
    return pc.if_else(where, None, cells) if pc.any(where).as_py() else cells


def without_markers(cells: Cells) -> Cells:
    return blank(cells, pc.is_in(cells, pa.array(MARKERS + ERRORS, cells.type)))


def without_codes(values: Cells, missing: Sequence[str]) -> Cells:
    """Numbers, null where they are NaN or a code for missing, however that was spelt."""
    is_float = pa.types.is_floating(values.type)
    for code in missing:
        with suppress(ValueError, OverflowError):  # a word, or a code out of range
            if is_float or math.floor(float(code)) == float(code):
                number = pa.scalar(float(code) if is_float else int(float(code)), values.type)
                values = blank(values, pc.equal(values, number))
    return blank(values, pc.is_nan(values)) if is_float else values


def as_text(cells: Cells) -> Cells:
    """Typed cells as a text file would spell them. A whole number has no point or exponent."""
    if pa.types.is_floating(cells.type):
        whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2.0**63))
        digits = pc.if_else(whole, cells, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, cells.cast(pa.string()))
    if pa.types.is_timestamp(cells.type):
        return pc.replace_substring_regex(cells.cast(pa.string()), r"( 00:00:00)?\.0+$", "")
    return cells if is_text(cells) else cells.cast(pa.string())


def is_among(cells: Cells, words: Sequence[str]) -> Cells:
    return pc.is_in(pc.ascii_lower(cells), pa.array(words, cells.type))


def infer_kind(cells: Cells) -> str | None:
    """The kind that most cells have, or ``None`` if there are no values to go by.

    A "code" is text among which NA can only mean missing, such as yes and no, or whole numbers
    so long that they must be identifiers.
    """
    if cells.null_count == len(cells):
        return None
    if not is_text(cells):
        return "number" if is_numeric(cells) else "boolean" if cells.type == pa.bool_() else "date"
    start = without_markers(cells[:2000]).drop_null()
    is_digits = pc.all(pc.ascii_is_decimal(start)).as_py()
    if is_digits and pc.max(pc.binary_length(start)).as_py() > FLOAT_DIGITS:
        return "code"
    if 2 * len(start) >= len(cells[:2000]) and plain_numbers(start) is not None:
        return "number"
    distinct, counts = pc.value_counts(without_markers(cells).drop_null()).flatten()
    if not len(distinct):
        return None

    def is_usual(fits: Cells) -> bool:  # by cells, or by values: "unknown" may fill most cells
        share = (pc.sum(counts.filter(fits)).as_py() or 0) / pc.sum(counts).as_py()
        return bool(max(share, pc.mean(fits).as_py()) >= 0.5)

    if is_usual(is_number(distinct)):
        return "number"
    if is_usual(is_date(distinct)):
        return "date"
    if pc.all(is_among(distinct, TRUTHS)).as_py():
        return "boolean"
    return "code" if pc.all(is_among(distinct, ANSWERS)).as_py() else "text"
