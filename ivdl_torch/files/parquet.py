"""Parquet, as one file or as parts."""

import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ivdl_torch.errors import InputError
from ivdl_torch.files.arrow_types import as_type, is_bytes, shared_type, without_index
from ivdl_torch.files.faults import blame, blame_column
from ivdl_torch.files.parts import Batches, Parts, blame_part, join_parts
from ivdl_torch.files.tables import LONGEST_CELL, Cells, Share, Source, is_text, long_cell

BATCH_CELLS = 2**21  # Larger batches are faster, and take more memory.
EVERY_ROW = range(sys.maxsize)


def open_parquet(
    parts: Parts, declared: list[str] | None = None, kept: Mapping[Path, Cells] | None = None
) -> Source:
    """A table's log may declare columns that older parts lack, and keep only some of their rows."""
    stored = schema_of(next(iter(parts)), parts).names if declared is None else declared

    def batches(spans: Mapping[Path, range], positions: list[int]) -> Batches:
        types = shared_types(parts, [stored[at] for at in positions], declared is not None)
        for path, span in spans.items():
            with blame_part(path, parts):
                tables: Iterable[pa.Table] = read_part(path, types, span)
                if kept and path in kept:
                    tables = only_kept(tables, kept[path][span.start :])
                yield from ((path, table) for table in tables)

    source = join_parts(parts, stored, partial(batches, dict.fromkeys(parts, EVERY_ROW)))
    source.names = without_index(source.names)
    source.share = lambda share: join_parts(parts, stored, partial(batches, spans_of(share, parts)))
    source.fingerprint = partial(fingerprint, parts, kept or {})
    return source


def fingerprint(parts: Parts, kept: Mapping[Path, Cells]) -> str:
    """A hash of each part's first bytes, footer and deleted rows, in order."""
    hashed = hashlib.sha256()
    for path in parts:
        with blame_part(path, parts), path.open("rb") as raw, open_part(path) as file:
            hashed.update(raw.read(2**16) + footer_of(file.metadata))
        if path in kept:
            hashed.update(kept[path].to_numpy(zero_copy_only=False).tobytes())
    return hashed.hexdigest()


def spans_of(share: Share, parts: Parts) -> dict[Path, range]:
    """The parts that hold a share of the table, and its rows in each."""
    sizes = []
    for path in parts:
        with blame_part(path, parts), open_part(path) as file:
            sizes.append(sum(group_sizes(file)))
    spans = zip(parts, overlaps(share.of(sum(sizes)), sizes), strict=True)
    return {path: span for path, span in spans if span}


def group_sizes(file: pq.ParquetFile) -> list[int]:
    return [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]


def overlaps(span: range, sizes: Iterable[int]) -> Iterator[range]:
    """Of consecutive runs of rows with these sizes, the rows of each that lie in the span."""
    first = 0
    for size in sizes:
        yield range(max(span.start - first, 0), min(span.stop - first, size))
        first += size


def open_part(path: Path, **keywords: Any) -> pq.ParquetFile:
    with path.open("rb") as file:
        if file.read(4) == b"PARE":
            raise InputError("It is encrypted. Save a copy that is not.")
    # In nanoseconds, the default, INT96 timestamps after 2262 wrap around in silence.
    return pq.ParquetFile(path, coerce_int96_timestamp_unit="us", **keywords)


def schema_of(path: Path, parts: Parts) -> pa.Schema:
    with blame_part(path, parts), open_part(path) as file:
        return file.schema_arrow


def shared_types(parts: Parts, names: list[str], may_lack: bool) -> pa.Schema:
    """Types that hold these columns of every part."""
    holders: dict[str, dict[pa.DataType, list[Path]]] = {name: {} for name in names}
    for path in parts:
        schema = schema_of(path, parts)
        own = {field.name: field.type for field in schema if field.name in holders}
        for name in (name for name in names if name not in own):
            # To Delta, names that differ in case are one column, so its cells are not missing.
            alike = [other for other in schema.names if other.lower() == name.lower()]
            if alike or not may_lack:
                only = f", only {alike[0]!r}" if alike else ""
                raise InputError(f"Its part {path.name} has no column {name!r}{only}.", column=name)
        for name, kind in own.items():
            holders[name].setdefault(kind, []).append(path)
    return pa.schema({name: type_of_values(name, kinds, parts) for name, kinds in holders.items()})


def type_of_values(name: str, kinds: dict[pa.DataType, list[Path]], parts: Parts) -> pa.DataType:
    """Where the parts that have each type disagree, those with nothing but gaps have no say."""

    def has_values(path: Path, kind: pa.DataType) -> bool:
        with blame_part(path, parts):
            tables = read_part(path, pa.schema({name: shared_type([kind])}))
            return any(table[name].null_count < len(table) for table in tables)

    if len(kinds) < 2:
        return shared_type(kinds)
    firsts = {
        kind: next((path for path in paths if has_values(path, kind)), None)
        for kind, paths in kinds.items()
    }
    shown = {kind: path.name for kind, path in firsts.items() if path}
    with blame(f"Column {name!r}, in {' and '.join(shown.values())}:", name):
        return shared_type(shown)


def read_part(path: Path, types: pa.Schema, span: range = EVERY_ROW) -> Iterator[pa.Table]:
    with open_part(path) as file:
        metadata, own = file.metadata, [at for at in file.schema_arrow if at.name in types.names]
    check_no_intervals(metadata, types.names)
    texts = {field.name for field in own if is_text(field) or is_bytes(field.type)}
    categories = {field.name for field in own if pa.types.is_dictionary(field.type)}
    deltas = delta_encoded(metadata, texts | categories)  # Arrow cannot read these as dictionaries.
    # As a dictionary, a long text that many rows share is measured before it is copied to each.
    with open_part(
        path,
        metadata=without_arrow_schema(metadata) if deltas & categories else metadata,
        read_dictionary=sorted(texts - deltas),
        pre_buffer=False,
        buffer_size=2**20,
        page_checksum_verification=True,
    ) as file:
        rows = max(BATCH_CELLS // max(len(types), 16), 1024)
        present = [field.name for field in own]
        for batch in batches_within(span, file, rows, present):
            columns = []
            for field in types:
                cells = batch[field.name] if field.name in present else pa.nulls(len(batch))
                with blame_column(field.name):
                    columns.append(as_type(cells, field.type))
            yield pa.table(columns, types.names)


def batches_within(
    span: range, file: pq.ParquetFile, rows: int, columns: list[str]
) -> Iterator[pa.RecordBatch]:
    """Only the row groups that the span touches are read."""
    sizes = group_sizes(file)
    groups = [group for group, own in enumerate(overlaps(span, sizes)) if own]
    first = sum(sizes[: min(groups, default=0)])
    for batch in file.iter_batches(rows, groups, columns, use_threads=False) if groups else ():
        if len(own := batch[max(span.start - first, 0) : span.stop - first]):
            yield own
        if (first := first + len(batch)) >= span.stop:
            return


def only_kept(tables: Iterable[pa.Table], kept: Cells) -> Iterator[pa.Table]:
    for table in tables:
        own, kept = kept[: len(table)], kept[len(table) :]
        rest = pa.repeat(True, len(table) - len(own))  # The list may end at the last deleted row.
        yield table.filter(pa.concat_arrays([own, rest]))


def check_no_intervals(metadata: pq.FileMetaData, names: list[str]) -> None:
    """Arrow gives these as raw bytes, which would pass for labels."""
    for column in map(metadata.schema.column, range(metadata.num_columns)):
        if column.converted_type == "INTERVAL" and column.path in names:
            raise InputError(
                f"Column {column.path!r} holds intervals of months and days. Store it as a number.",
                column=column.path,
            )


def delta_encoded(metadata: pq.FileMetaData, texts: set[str]) -> set[str]:
    """Which of these columns use a DELTA encoding somewhere. Refuses overlong cells unread."""
    found = set()
    for group in map(metadata.row_group, range(metadata.num_row_groups if texts else 0)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema in texts:
                if chunk.total_uncompressed_size > 4 * LONGEST_CELL * (chunk.num_values + 1):
                    raise long_cell()
                if any(encoding.startswith("DELTA") for encoding in chunk.encodings):
                    found.add(chunk.path_in_schema)
    return found


def without_arrow_schema(metadata: pq.FileMetaData) -> pq.FileMetaData:
    """Hide the writer's note of which columns were dictionaries. Arrow has no setting for that."""
    hidden = footer_of(metadata).replace(b"ARROW:schema", b"ARROW:hidden")
    return pq.read_metadata(pa.BufferReader(hidden))


def footer_of(metadata: pq.FileMetaData) -> bytes:
    footer = pa.BufferOutputStream()
    metadata.write_metadata_file(footer)
    return footer.getvalue().to_pybytes()
