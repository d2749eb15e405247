"""Frames as Arrow files, which keep their types and run no code when they are read."""

import pandas as pd
import pyarrow as pa

from ivdl_torch.study.inputs import as_text


def frame_bytes(frame: pd.DataFrame) -> bytes:
    """Its columns by position. Their names and the index are the caller's to keep."""
    columns = {str(place): storable(frame.iloc[:, place]) for place in range(frame.shape[1])}
    table = pa.Table.from_pandas(pd.DataFrame(columns), preserve_index=False)
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def storable(given: pd.Series) -> pd.Series:
    """The column itself, or if it mixes types the text that the fit read it as."""
    column = pd.Series(given.array)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    try:
        pa.Array.from_pandas(column)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return as_text(column).mask(column.isna())
    return column


def read_frame(data: bytes, names: list[str], index: pd.Index | None = None) -> pd.DataFrame:
    if not names:
        return pd.DataFrame(index=index)
    frame = pa.ipc.open_file(data).read_pandas().set_axis(names, axis="columns")
    return frame if index is None else frame.set_axis(index)
