"""Decimals, bytes and UUIDs, whose values neither a float nor decoded text always holds."""

from contextlib import suppress
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.files.arrow_types import as_floats, is_bytes, is_uuid
from ivdl_torch.files.tables import Cells

READABLE = r"^(?:[^\x00-\x08\x0b\x0c\x0e-\x1f\x7f]+\x00*)?$"  # A fixed width is padded with zeros.


def is_exact(kind: pa.DataType) -> bool:
    return bool(pa.types.is_decimal(kind)) or is_bytes(kind) or is_uuid(kind)


def spell_exactly(cells: Cells) -> Cells:
    """A decimal with all its digits, a UUID with its hyphens, and other bytes in hexadecimal."""
    if pa.types.is_decimal(cells.type):
        return decimal_digits(cells)
    spell = (lambda raw: str(UUID(bytes=raw))) if is_uuid(cells.type) else bytes.hex
    stored = cells.cast(cells.type.storage_type) if is_uuid(cells.type) else cells
    return pa.array([spell(raw) if raw else None for raw in stored.to_pylist()], pa.string())


def decimal_digits(cells: Cells) -> Cells:
    text = cells.cast(pa.string())
    if pc.any(pc.match_substring(text, "E")).as_py():  # Arrow writes 0.0000000 as 0E-7.
        distinct = pc.unique(text).drop_null()
        full = pa.array([f"{Decimal(cell):f}" for cell in distinct.to_pylist()], pa.string())
        text = full.take(pc.index_in(text, distinct))
    return pc.utf8_rtrim(pc.utf8_rtrim(text, "0"), ".") if cells.type.scale > 0 else text


def decimal_values(cells: Cells) -> Cells:
    """Floats or, for whole numbers too long for those, integers or else their digits."""
    floats = as_floats(cells)
    if (pc.max(pc.abs(floats)).as_py() or 0) < 2**53:
        return floats
    digits = decimal_digits(cells)
    if pc.any(pc.match_substring(digits, ".")).as_py():
        return floats
    with suppress(pa.ArrowInvalid):
        return digits.cast(pa.int64())
    return digits


def hold_text(cells: Cells) -> bool:
    """Whether bytes are text that was not marked so, as Hive and Impala store it."""
    try:
        text = cells.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return bool(pc.all(pc.match_substring_regex(text, READABLE), min_count=0).as_py())
