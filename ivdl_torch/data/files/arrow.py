"""Parquet, as one file or a folder of parts, and Feather."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from ivdl_torch.data.files.source import LONGEST_CELL, Source, check_lengths, long_cell
from ivdl_torch.errors import InputError

BATCH_CELLS = 2**21


def open_parquet(path: Path) -> Source:
    parts = find_parts(path) if path.is_dir() else {path: {}}
    first, keys = next(iter(parts.items()))
    stored = pq.read_schema(first).names
    names = stored + [key for key in keys if key not in stored]

    def read(positions: list[int]) -> Iterator[pa.Table]:
        for part, keys in parts.items():
            yield from read_part(part, keys, [names[position] for position in positions])

    return Source(without_index(names), read)


def find_parts(folder: Path) -> dict[Path, dict[str, str | None]]:
    """The folder's files, part-2 before part-10, with the columns that names like year=2020 give."""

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
    return parts


def read_part(path: Path, keys: dict[str, str | None], names: list[str]) -> Iterator[pa.Table]:
    metadata = pq.read_metadata(path)
    types = {field.name: field.type for field in metadata.schema.to_arrow_schema()}
    if absent := [name for name in names if name not in types and name not in keys]:
        raise InputError(f"Its part {path.name} has no column {absent[0]!r}.")
    stored = [name for name in dict.fromkeys(names) if name in types]
    texts = [name for name in stored if types[name] in (pa.string(), pa.large_string())]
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
        rows = max(BATCH_CELLS // max(len(names), 16), 1024)
        for batch in file.iter_batches(rows, columns=stored, use_threads=False):
            columns = {
                key: pa.repeat(pa.scalar(keys[key], pa.string()), len(batch)) for key in keys
            }
            columns |= {name: batch[name] for name in stored}
            for name in texts:
                check_lengths(columns[name].dictionary)
                columns[name] = columns[name].cast(pa.large_string())
            yield pa.table([columns[name] for name in names], names=names)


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
