"""Several processes each read a share of a table."""

import pandas as pd
import pytest
from command_runs import people

from ivdl_torch import InputError, read_table
from ivdl_torch.files.reading import read_share, table_fingerprint
from ivdl_torch.files.tables import Share


def share_of(path, number, count):
    return pd.concat(read_share(path, Share(number, count), rows=64))


def write_parts(folder, frame, ends):
    for number, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        frame[start:end].to_parquet(folder / f"part-{number}.parquet", row_group_size=90)


@pytest.mark.parametrize("count", [1, 2, 3, 7])
@pytest.mark.parametrize("ends", [[1001], [5, 5, 700, 1001]])
def test_the_shares_are_equally_long_and_make_up_the_table_in_order(tmp_path, ends, count):
    write_parts(tmp_path, people().drop(columns="person"), ends)
    shares = [share_of(tmp_path, number, count) for number in range(count)]
    assert {len(share) for share in shares} <= {1001 // count, 1001 // count + 1}
    assert pd.concat(shares).to_numpy().tolist() == read_table(tmp_path).to_numpy().tolist()


def test_a_share_reads_no_cell_of_a_later_part_that_is_another_s(tmp_path):
    write_parts(tmp_path, people(900).drop(columns="person"), [300, 600, 900])
    middle = tmp_path / "part-1.parquet"
    middle.write_bytes(b"PAR1" + bytes(2000) + middle.read_bytes()[2004:])
    assert [len(share_of(tmp_path, number, 3)) for number in (0, 2)] == [300, 300]
    with pytest.raises(InputError, match=r"part-1\.parquet"):
        share_of(tmp_path, 1, 3)


def test_a_share_s_columns_have_the_kinds_that_the_table_s_first_rows_gave_them(tmp_path):
    write_parts(tmp_path, pd.DataFrame({"answer": ["maybe"] * 100 + ["true"] * 100}), [200])
    assert set(share_of(tmp_path, 1, 2)["answer"]) == {"true"}


@pytest.mark.parametrize(
    "cells", [("5", "€5"), (b"5", b"$5"), ("2020-01-31", "2020-02-01"), ("north", "#N/A")]
)
def test_text_that_must_be_read_beside_the_other_rows_is_not_shared(tmp_path, cells):
    write_parts(tmp_path, pd.DataFrame({"cell": pd.Series(cells).repeat(100).array}), [200])
    with pytest.raises(InputError, match="may depend on the other rows"):
        share_of(tmp_path, 1, 2)


def test_a_text_file_is_not_shared(tmp_path):
    people().to_csv(tmp_path / "study.csv", index=False)
    with pytest.raises(InputError, match="cannot skip"):
        share_of(tmp_path / "study.csv", 0, 2)
    assert table_fingerprint(tmp_path / "study.csv") is None


def test_a_copy_has_a_table_s_fingerprint_and_the_same_rows_in_another_order_do_not(tmp_path):
    marks = []
    for number, frame in enumerate([people(), people(), people()[::-1]]):
        frame.to_parquet(path := tmp_path / f"{number}.parquet", index=False, compression=None)
        marks.append(table_fingerprint(path))
    assert marks[0] == marks[1] != marks[2]
