"""R's data frames. R itself wrote the files in the folder r, with the script there."""

import sys
from datetime import datetime
from pathlib import Path

import pytest
import rdata

from ivdl_torch import InputError, read_table

FOLDER = Path(__file__).parent / "r"
TYPES = {
    "real": [1.5, None, None],
    "whole": [1, None, 3],
    "counter": [1, 2, 3],
    "flag": [True, None, False],
    "text": ["NA", None, "Zürich"],
    "latin": ["é", "a", "b"],
    "level": ["20", None, "10"],
    "rank": ["low", None, "high"],
    "day": [datetime(9999, 12, 31), None, datetime(1899, 1, 1)],
    "moment": [datetime(2020, 1, 31, 12, 0, 0, 500_000), None, datetime(1970, 1, 1)],
    "wait": [2, None, 3],
    "long": [10**18 + 1, None, -5],
    "spelt": [7, None, 9],
    "sorted": [1, 2, 3],
}


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_a_data_frame_is_read_whatever_its_name(tmp_path, study, assert_reads_as, compression):
    study = study[:150].astype({"site": object})
    rdata.write_rds(tmp_path / "in", study, compression=compression)
    assert_reads_as(tmp_path / "in", study, streams=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["gzip.rds", "bzip2.rds", "tibble.rds", "table.rds", "one.RData"])
def test_every_type_of_column_keeps_its_values_and_gaps(name):
    assert cells(read_table(FOLDER / name, columns=list(TYPES))) == TYPES


def test_a_matrix_is_a_column_only_if_it_has_one():
    assert read_table(FOLDER / "gzip.rds", columns=["scaled"])["scaled"].tolist() == [-1, 0, 1]
    for name in ("lists", "matrix"):
        with pytest.raises(InputError, match=f"'{name}': Its cells hold several values"):
            read_table(FOLDER / "gzip.rds", columns=[name])


def test_haven_s_labels_and_missing_codes_count_as_in_the_file_that_they_came_from():
    with pytest.raises(InputError, match="99 is labelled 'Refused'"):
        read_table(FOLDER / "haven.rds")
    frame = read_table(FOLDER / "haven.rds", missing_values=["refused"])
    assert frame.attrs["labels"] == {"took": "Took part"}
    assert cells(frame) == {
        "took": ["yes", "no", "yes"],
        "years": [12, None, 16],
        "wage": [5.5, None, None],
        "age": [30, None, 40],
    }


def test_sheet_picks_one_of_several_data_frames():
    assert read_table(FOLDER / "two.rda", sheet="wave2")["x"].tolist() == [3, 4]
    with pytest.raises(InputError, match=r"\['wave1', 'wave2'\]\. Set sheet"):
        read_table(FOLDER / "two.rda")
    with pytest.raises(InputError, match="no data frame 'wave3'"):
        read_table(FOLDER / "two.rda", sheet="wave3")


def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="holds no data frame"):
        read_table(FOLDER / "matrix.rds")
    with pytest.raises(InputError, match=r"rdata cannot read .* Save the data frame alone"):
        read_table(FOLDER / "raw.RData")
    for name in ("gzip.rds", "table.rds"):
        (tmp_path / name).write_bytes((FOLDER / name).read_bytes()[:-200])
        with pytest.raises(InputError, match="cut short"):
            read_table(tmp_path / name)
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    with pytest.raises(InputError, match="pip install rdata"):
        read_table(FOLDER / "gzip.rds")


def test_vectors_that_r_stores_in_short_have_r_s_values():
    frame = read_table(
        FOLDER / "short.rds", columns=["down", "id", "share"], verbatim=["id", "share"]
    )
    assert cells(frame) == {
        "down": [3, 2, 1],
        "id": ["99999", "100000", "100001"],
        "share": ["0.3", "1e+05", None],
    }


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ascii.rds", "'long': It is an integer64.* ascii = FALSE"),
        ("ascii.rda", "'long': It is an integer64.* ascii = FALSE"),
        ("hexadecimal.rds", "ascii = NA"),
        ("short.rds", "'far': It has dates over 290,000 years away"),
    ],
)
def test_values_that_would_be_misread_are_refused_by_name(name, cause):
    with pytest.raises(InputError, match=cause):
        read_table(FOLDER / name)
