"""Frames as Arrow files, which keep their types and run no code when they are read."""

import pandas as pd
import pyarrow as pa

from ivdl_torch.study.inputs import as_text


def frame_bytes(frame: pd.DataFrame) -> bytes:
    """Its columns by position, with codes for a category. All else is the caller's to keep."""
    columns = {str(place): storable(frame.iloc[:, place]) for place in range(frame.shape[1])}
    table = pa.Table.from_pandas(pd.DataFrame(columns), preserve_index=False)
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def storable(given: pd.Series) -> pd.Series:
    """The column itself, or if Arrow would change it the text that the fit read it as."""
    column = pd.Series(given.array)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    return column if survives_arrow(column) else text_of(column)


def survives_arrow(column: pd.Series) -> bool:
    try:
        back = pa.Table.from_pandas(column.to_frame("0")).to_pandas()["0"]
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError):
        return False
    return column.dtype != object or text_of(back).equals(text_of(column))


def text_of(column: pd.Series) -> pd.Series:
    return as_text(column).mask(column.isna())


def read_frame(data: bytes) -> pd.DataFrame:
    return pa.ipc.open_file(data).read_pandas()


def as_category(codes: pd.Series, levels: pd.Series, ordered: bool) -> pd.Categorical:
    """Levels that were stored as the same text become one, as they were for the fit."""
    merged = pd.Categorical(levels.array, pd.unique(levels.array), ordered)
    return merged.take(codes.to_numpy(), allow_fill=True)
