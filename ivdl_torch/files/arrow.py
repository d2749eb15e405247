"""Parquet, as one file or a folder of parts, and Feather."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from ivdl_torch.errors import InputError
from ivdl_torch.files.tables import LONGEST_CELL, Cells, Source, check_lengths, is_text, long_cell

BATCH_CELLS = 2**21  # Larger batches are faster, and take more memory.


def open_parquet(path: Path) -> Source:
    parts = find_parts(path) if path.is_dir() else {path: {}}
    first, keys = next(iter(parts.items()))
    stored = pq.read_schema(first).names
    names = stored + [key for key in keys if key not in stored]

    def read(positions: list[int]) -> Iterator[pa.Table]:
        wanted = [names[position] for position in positions]
        types = shared_types(parts, [name for name in wanted if name in stored])
        for part, keys in parts.items():
            for columns in read_part(part, keys, types):
                yield pa.table([columns[name] for name in wanted], wanted)

    return Source(without_index(names), read)


def shared_types(parts: Iterable[Path], names: list[str]) -> pa.Schema:
    """Types that hold these columns of every part: one part's gap may have made floats."""
    types = pa.schema([])
    for part in parts:
        own = {field.name: field.type for field in pq.read_schema(part)}
        if absent := [name for name in names if name not in own]:
            raise InputError(f"Its part {part.name} has no column {absent[0]!r}.")
        try:
            both = [types, pa.schema({name: own[name] for name in names})]
            types = pa.unify_schemas(both, promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(f"Its part {part.name} differs from the others. {error}.") from None
    return types


def find_parts(folder: Path) -> dict[Path, dict[str, str | None]]:
    """The files, part-2 before part-10, with the columns that folders like year=2020 give."""

    def order(path: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))

    parts = {}
    for path in sorted(folder.rglob("*"), key=order):
        steps = path.relative_to(folder).parts
        if not path.is_file() or any(step[0] in "._" for step in steps):
            continue
        with path.open("rb") as file:
            if file.read(4) != b"PAR1" and path.suffix.lower() not in (".parquet", ".pq"):
                continue
        pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
        parts[path] = {
            key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs
        }
    if not parts:
        raise InputError("It is a folder with no Parquet files.")
    if len({tuple(keys) for keys in parts.values()}) > 1:
        raise InputError("Its parts are not all partitioned by the same columns.")
    return parts


def read_part(
    path: Path, keys: dict[str, str | None], types: pa.Schema
) -> Iterator[dict[str, Cells]]:
    metadata = pq.read_metadata(path)
    texts = [field.name for field in types if is_text(field)]
    for group in map(metadata.row_group, range(metadata.num_row_groups if texts else 0)):
        for chunk in map(group.column, range(group.num_columns)):
            most = 4 * LONGEST_CELL * (chunk.num_values + 1)
            if chunk.path_in_schema in texts and chunk.total_uncompressed_size > most:
                raise long_cell()
    # As a dictionary, a long text that many rows share is measured before it is copied to each.
    with pq.ParquetFile(
        path,
        metadata=metadata,
        read_dictionary=texts,
        pre_buffer=False,
        buffer_size=2**20,
        page_checksum_verification=True,
    ) as file:
        rows = max(BATCH_CELLS // max(len(types), 16), 1024)
        for batch in file.iter_batches(rows, columns=types.names, use_threads=False):
            columns = {
                key: pa.repeat(pa.scalar(keys[key], pa.string()), len(batch)) for key in keys
            }
            for field in types:
                check_lengths(batch[field.name])
                columns[field.name] = batch[field.name].cast(field.type)
            yield columns


def open_feather(path: Path) -> Source:
    with pa.memory_map(str(path)) as file:
        names = pa.ipc.open_file(file).schema.names

    def read(positions: list[int]) -> Iterator[pa.Table]:
        stored = sorted(set(positions))
        table = feather.read_table(path, columns=stored, memory_map=False)
        table.validate(full=True)
        yield table.select([stored.index(position) for position in positions])

    return Source(without_index(names), read)


def without_index(names: list[str]) -> list[str]:
    return ["" if name.startswith("__index_level_") else name for name in names]
