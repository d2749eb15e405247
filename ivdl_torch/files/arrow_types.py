"""Arrow's many ways to store the same values, reduced to one each."""

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError
from ivdl_torch.files.tables import Cells, check_lengths

MOMENT = pa.timestamp("us")  # Nanoseconds reach only from 1677 to 2262.
TOO_FAR = "It has dates over 290,000 years away. Make those missing."
PLAIN = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def is_uuid(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def is_bytes(kind: pa.DataType) -> bool:
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    return any(test(kind) for test in tests)


def unwrapped_type(kind: pa.DataType) -> pa.DataType:
    """The type that `unwrap` gives."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return unwrapped_type(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "arrow.bool8":
            return pa.bool_()
        return kind if is_uuid(kind) else unwrapped_type(kind.storage_type)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return MOMENT
    return PLAIN.get(kind, kind)


def unwrap(cells: Cells) -> Cells:
    """The values themselves, out of any dictionary, runs, view or extension."""
    stored, kind = cells.type, unwrapped_type(cells.type)
    if stored == kind:
        check_lengths(cells)
        return cells
    if isinstance(cells, pa.ChunkedArray):
        return pa.chunked_array([unwrap(chunk) for chunk in cells.chunks], kind)
    # In these two, a long text is measured before each row gets a copy.
    if pa.types.is_dictionary(stored):
        return unwrap(cells.dictionary).take(cells.indices)
    if pa.types.is_run_end_encoded(stored):
        places = pa.array(range(len(cells.values)), pa.int64())
        runs = pa.RunEndEncodedArray.from_arrays(cells.run_ends, places)
        return unwrap(cells.values).take(pc.run_end_decode(runs.slice(cells.offset, len(cells))))
    if isinstance(stored, pa.BaseExtensionType):
        return unwrap(cells.storage).cast(kind)
    return as_moments(cells) if kind == MOMENT else unwrap(cells.cast(kind))


def as_moments(cells: Cells) -> Cells:
    try:
        return pc.cast(cells, options=pc.CastOptions(MOMENT, allow_time_truncate=True))
    except pa.ArrowInvalid:
        raise InputError(TOO_FAR) from None


def without_index(names: list[str]) -> list[str]:
    return ["" if name.startswith("__index_level_") else name for name in names]
