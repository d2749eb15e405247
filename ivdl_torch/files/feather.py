"""Arrow's own files: Feather, which is the IPC file format, and the IPC stream format."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import feather

from ivdl_torch.files.arrow_types import without_index
from ivdl_torch.files.tables import Source


def open_feather(path: Path) -> Source:
    with pa.OSFile(str(path)) as file:
        start = file.read(4)
        file.seek(0)
        is_stream = start not in (b"ARRO", b"FEA1")
        if start == b"FEA1":  # The first version has no schema to read on its own.
            names = feather.read_table(file).column_names
        else:
            names = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(file).schema.names

    def read(positions: list[int]) -> Iterator[pa.Table]:
        stored = sorted(set(positions))
        if is_stream:
            with pa.OSFile(str(path)) as file:
                table = pa.ipc.open_stream(file).read_all().select(stored)
        else:
            table = feather.read_table(str(path), columns=stored, memory_map=False)
        table.validate(full=True)
        yield table.select([stored.index(position) for position in positions])

    return Source(without_index(names), read)
