"""Arrow's many ways to store the same values, reduced to one each."""

from collections.abc import Collection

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


def as_floats(decimals: Cells) -> Cells:
    return decimals.cast(pa.string()).cast(pa.float64())  # Arrow's cast can miss the last digit.


def shared_type(kinds: Collection[pa.DataType]) -> pa.DataType:
    """One that holds them all: one part's gap may have made floats. A category in one stays one."""
    schemas = [pa.schema({"cells": unwrapped_type(kind)}) for kind in (pa.null(), *kinds)]
    try:
        shared = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        listed = " and ".join(sorted({str(kind) for kind in kinds} - {"null"}))
        raise InputError(f"It differs between parts, as {listed}.") from None
    if pa.types.is_floating(shared) and any(map(pa.types.is_decimal, kinds)):
        shared = pa.float64()  # Arrow would round the decimals to a float32 beside them.
    if pa.types.is_decimal(shared) and any(map(pa.types.is_integer, kinds)):
        # Arrow leaves the integers a digit less than its own cast asks for.
        shared = pa.decimal128(38, shared.scale) if shared.precision < 38 else shared
    is_category = any(map(pa.types.is_dictionary, kinds)) and not pa.types.is_null(shared)
    return pa.dictionary(pa.int32(), shared) if is_category else shared


def as_type(cells: Cells, kind: pa.DataType) -> Cells:
    if cells.null_count == len(cells):  # Their type is only the writer's guess.
        return pa.nulls(len(cells), kind)
    if pa.types.is_dictionary(kind):
        return as_type(cells, kind.value_type).dictionary_encode()
    cells = unwrap(cells)
    if pa.types.is_decimal(cells.type) and pa.types.is_floating(kind):
        cells = as_floats(cells)
        if pc.max(pc.abs(cells)).as_py() >= 2**53:
            raise InputError("Its decimals are too long for the floats that other parts hold.")
    try:
        return cells if cells.type == kind else cells.cast(kind)
    except pa.ArrowInvalid as error:
        raise InputError(f"It does not fit {kind}, its type in other parts ({error}).") from None


def without_index(names: list[str]) -> list[str]:
    return ["" if name.startswith("__index_level_") else name for name in names]
