"""Pieces add up to the whole table, and every piece is read in the same way."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ivdl_torch import InputError, IVDLWarning, read_table
from ivdl_torch.files import decoding
from ivdl_torch.files.reading import read_pieces

# Each column shows what it is only after the first piece.
LATE = pd.DataFrame(
    {
        "fraction": [1.0] * 8 + [2.5, np.nan],
        "flag": [True] * 9 + [None],
        "country": ["NA"] * 7 + ["DE", "FR", None],
        "note": [None] * 8 + ['two\n"lines"', "é, ü"],
        "day": [None] * 9 + [pd.Timestamp("2020-01-31")],
    }
)


def write(folder, text):
    path = folder / "table.csv"
    path.write_text(text, encoding="utf-8")
    return path


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


@pytest.mark.parametrize("block", [7, 2**20])
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_pieces_have_one_type_and_add_up_to_the_table(tmp_path, monkeypatch, suffix, block):
    monkeypatch.setattr(decoding, "BLOCK", block)
    path = tmp_path / f"late.{suffix}"
    (LATE.to_parquet if suffix == "parquet" else LATE.to_csv)(path, index=False)
    pieces = list(read_pieces(path, rows=3))
    assert [len(piece) for piece in pieces] == [3, 3, 3, 1]
    for piece in pieces:
        types = [dtype.name for dtype in piece.dtypes]
        assert types == ["float64", "boolean", "category", "category", "datetime64[us]"]
    assert [row for piece in pieces for row in cells(piece)] == cells(LATE)
    assert cells(read_table(path)) == cells(LATE)


def test_stored_integers_stay_integers_unless_some_part_has_floats(tmp_path):
    pq.write_table(pa.table({"id": [2**62 + 1], "x": [1]}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"x": [0.5], "id": pa.nulls(1, pa.int32())}), tmp_path / "2.parquet")
    first, second = read_pieces(tmp_path, rows=1)
    assert list(first.dtypes) == list(second.dtypes) == ["Int64", "float64"]
    assert cells(first) + cells(second) == [[2**62 + 1, 1], [None, 0.5]]


@pytest.mark.parametrize(
    ("early", "late", "cause"),
    [
        ("1", "refused", "'refused' in data row 5 is not a number"),
        ("unknown", "5", "starts with words"),
        ("1.5", "1,5", "'1,5' in data row 5 is not a number with decimal"),
        ("5%", "5", "different units"),
        ("13/01/2020", "01/13/2020", "not a date with date_order dmy"),
    ],
)
def test_a_later_piece_cannot_change_how_a_column_is_read(tmp_path, early, late, cause):
    path = write(tmp_path, "x;y\n" + f"{early};1\n" * 4 + f"{late};1\n")
    with pytest.raises(InputError, match=cause):
        list(read_pieces(path, rows=2))


def test_empty_rows_are_counted_once_despite_a_look_ahead(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 5)
    path = write(tmp_path, "x,y\n1,\n\n2,\n,\n3,\n\n4,7\n\n5,8\n\n")
    with pytest.warns(IVDLWarning, match="left out: 4"):
        pieces = list(read_pieces(path, rows=2))
    assert pd.concat(pieces)["x"].tolist() == [1, 2, 3, 4, 5]


def test_a_table_with_no_rows_is_one_empty_piece(tmp_path):
    assert [piece.shape for piece in read_pieces(write(tmp_path, "x,y\n"))] == [(0, 2)]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_memory_holds_a_few_pieces_and_not_the_file(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(decoding, "BLOCK", 2**16)
    table = pa.table({"x": np.random.default_rng(0).random(2_000_000)})
    path, size = tmp_path / f"long.{suffix}", table.nbytes
    (pq.write_table if suffix == "parquet" else pa.csv.write_csv)(table, path)
    before = pa.total_allocated_bytes()
    held = [pa.total_allocated_bytes() - before for _ in read_pieces(path, rows=20_000)]
    assert len(held) == 100
    assert max(held) < size / 2


def test_a_format_that_cannot_stream_says_so(tmp_path):
    LATE.to_feather(tmp_path / "late.feather")
    with pytest.raises(InputError, match="Turn stream off"):
        next(read_pieces(tmp_path / "late.feather"))
