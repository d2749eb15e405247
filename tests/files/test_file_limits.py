"""Files at a limit are read, and files past it are refused before they fill the memory."""

import gzip
import tracemalloc

import openpyxl
import pandas as pd
import pytest

from ivdl_torch import InputError, read_table


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
def test_a_cell_may_have_100_000_characters(tmp_path, suffix):
    def read(length):
        frame = pd.DataFrame({"x": [1, 2], "note": ["short", "é" * length]})
        keywords = {"index": False} if suffix == "csv" else {}
        getattr(frame, f"to_{suffix}")(tmp_path / f"notes.{suffix}", **keywords)
        return read_table(tmp_path / f"notes.{suffix}")

    assert len(read(100_000)["note"][1]) == 100_000
    with pytest.raises(InputError, match="over 100,000 characters"):
        read(100_001)


def test_a_file_may_have_50_000_columns(tmp_path):
    def read(width):
        rows = [[f"x{place}" for place in range(width)], map(str, range(width))]
        (tmp_path / "wide.csv").write_text("\n".join(map(",".join, rows)))
        return read_table(tmp_path / "wide.csv", columns=["x7", "x49999"])

    assert read(50_000).iloc[0].tolist() == [7, 49_999]
    with pytest.raises(InputError, match="over 50,000 columns"):
        read(50_001)


@pytest.mark.parametrize("start", [b"", b"x,y\n" + b"1,2\n" * 300, b'x,y\n1,2\n3,"\n'])
def test_an_endless_line_is_refused_in_bounded_memory(tmp_path, start):
    gigabyte = gzip.compress(b"7" * 2**20) * 2**10
    (tmp_path / "endless.csv.gz").write_bytes(gzip.compress(start) + gigabyte)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"over 8,000,000 characters|not closed"):
            read_table(tmp_path / "endless.csv.gz")
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_a_stray_cell_far_from_the_table_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(InputError, match="1,048,576 rows by 16,384 columns"):
        read_table(tmp_path / "stray.xlsx")
