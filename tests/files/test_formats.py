"""Every format and compression gives the table that was saved, or says that it is damaged."""

import bz2
import gzip
import lzma
import sys
import tarfile
import tempfile
import zipfile
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from command_runs import disk_full_after

from ivdl_torch import InputError, read_table
from ivdl_torch.files.reading import column_names
from ivdl_torch.files.statistical import find_catalog

ROWS = 300
RANDOM = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "wage": RANDOM.normal(20_000, 15_000, ROWS).round(2),
        "age": RANDOM.integers(18, 70, ROWS),
        "share": np.where(RANDOM.random(ROWS) < 0.1, np.nan, RANDOM.random(ROWS).round(4)),
        "country": RANDOM.choice(["NA", "DE", "New Zealand"], ROWS),
        "born": pd.to_datetime(RANDOM.integers(0, 12_000, ROWS), unit="D"),
    }
)


def write_csv(frame, path):
    frame.to_csv(path, index=False)


def write_zstd(frame, path):
    with pa.output_stream(path, compression="zstd") as file:
        file.write(frame.to_csv(index=False).encode())


WRITERS = {
    **dict.fromkeys(["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip"], write_csv),
    "csv.zst": write_zstd,
    "tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, str(path), compress=True),
    "por": lambda frame, path: pyreadstat.write_por(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def save(frame, folder, suffix):
    path = folder / f"people.{suffix}"
    WRITERS[suffix](frame, path)
    return path


def assert_is_people(frame):
    expected = PEOPLE.astype({"country": "category", "born": "datetime64[us]"})
    pd.testing.assert_frame_equal(frame, expected, check_categorical=False, rtol=1e-12)


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_values_and_types(tmp_path, suffix):
    assert_is_people(read_table(save(PEOPLE, tmp_path, suffix), columns=list(PEOPLE)))


@pytest.mark.parametrize("suffix", ["csv.xz", "parquet", "feather", "dta", "sav", "xpt", "xlsx"])
def test_the_content_tells_the_format_whatever_the_name(tmp_path, suffix):
    assert_is_people(read_table(save(PEOPLE, tmp_path, suffix).rename(tmp_path / "export.txt")))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather", "dta", "sav", "xlsx"])
def test_columns_come_in_the_order_and_spelling_asked_for(tmp_path, suffix):
    path = save(PEOPLE, tmp_path, suffix)
    frame = read_table(path, columns=["AGE", " wage"])
    assert list(frame) == ["AGE", " wage"]
    np.testing.assert_array_equal(frame, PEOPLE[["age", "wage"]])
    assert read_table(path, columns=[]).shape == (ROWS, 0)
    assert column_names(path) == list(PEOPLE)
    with pytest.raises(InputError, match=r"no column 'wages'\. Did you mean 'wage'"):
        read_table(path, columns=["wages"])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather", "dta", "xlsx"])
def test_a_table_may_have_no_rows(tmp_path, suffix):
    assert read_table(save(PEOPLE[["wage", "age"]][:0], tmp_path, suffix)).shape == (0, 2)


@pytest.mark.parametrize("share", [0.03, 0.61])
@pytest.mark.parametrize("suffix", [suffix for suffix in WRITERS if suffix != "csv"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, suffix, share):
    path = save(PEOPLE, tmp_path, suffix)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


def zipped(path, packed):
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, f"export/{path.name}")
        archive.writestr(f"__MACOSX/._{path.name}", "")


def tarred(path, packed):
    with tarfile.open(packed, "w:gz") as archive:
        archive.add(path, f"./{path.name}")


def compressed_by(compress):
    return lambda path, packed: packed.write_bytes(compress(path.read_bytes()))


PACKERS = {
    "zip": zipped,
    "tar.gz": tarred,
    "gz": compressed_by(gzip.compress),
    "bz2": compressed_by(bz2.compress),
    "xz": compressed_by(lambda data: lzma.compress(data, preset=0)),
    "deflate": compressed_by(zlib.compress),
    "zst": compressed_by(lambda data: pa.compress(data, "zstd")),
    "lz4": compressed_by(lambda data: pa.compress(data, "lz4")),
    "br": compressed_by(lambda data: pa.compress(data, "brotli")),
}


@pytest.mark.parametrize(
    "suffix", ["csv", "parquet", "feather", "dta", "old.dta", "sav", "por", "xpt", "xlsx"]
)
def test_every_format_may_be_compressed_and_leaves_no_copy(tmp_path, monkeypatch, suffix):
    path = save(PEOPLE, tmp_path, suffix)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    for ending, pack in PACKERS.items():
        pack(path, packed := tmp_path / f"{path.name}.{ending}")
        assert_is_people(read_table(packed, columns=list(PEOPLE)))
    assert not any(scratch.iterdir())


def test_stata_zipped_by_pandas_is_read(tmp_path, study, assert_reads_as):
    study.to_stata(tmp_path / "in.dta.zip", version=118)
    assert_reads_as(tmp_path / "in.dta.zip", study, streams=False)
    with disk_full_after(1000), pytest.raises(InputError, match="no room to unpack"):
        read_table(tmp_path / "in.dta.zip")


def test_a_compressed_sas_file_finds_its_labels(tmp_path):
    for name in ("formats.sas7bcat", "wave.sas7bcat.gz", "wave.sas7bcat"):
        (tmp_path / name).touch()
        assert find_catalog(tmp_path / "wave.sas7bdat.gz") == tmp_path / name


def test_what_is_not_a_table_is_refused_with_the_cause(tmp_path):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "image.png").write_bytes(bytes(range(256)))
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "a\n1\n")
        archive.writestr("b.csv", "b\n2\n")
    for name, cause in {
        "empty.csv": "It is empty",
        "emtpy.csv": "no such file. Did you mean 'empty.csv'",
        "image.png": "not a text table",
        "two.zip": "holds 2 files",
        "": "folder with no Parquet files",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_table(tmp_path / name)


def test_a_format_whose_package_is_absent_says_what_to_install(tmp_path, monkeypatch):
    path = save(PEOPLE, tmp_path, "dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="pip install pyreadstat"):
        read_table(path)


def test_a_folder_of_parts_is_one_table_in_their_numbered_order(tmp_path):
    for number in range(12):
        PEOPLE[25 * number : 25 * (number + 1)].to_parquet(tmp_path / f"part-{number}.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "notes.txt").write_text("Second wave")
    assert_is_people(read_table(tmp_path))


def test_the_names_of_partitions_are_a_column(tmp_path):
    pq.write_to_dataset(pa.table(PEOPLE), tmp_path, partition_cols=["country", "age"])
    frame = read_table(tmp_path, columns=list(PEOPLE)).set_index("wage")
    assert_is_people(frame.loc[PEOPLE["wage"]].reset_index())


@pytest.mark.parametrize(
    ("second", "cause"), [({"other": [1]}, " has no column 'x'"), ({"x": ["a"]}, ": It differs")]
)
def test_a_part_that_does_not_fit_is_named(tmp_path, second, cause):
    pq.write_table(pa.table({"x": [1]}), tmp_path / "1.parquet")
    pq.write_table(pa.table(second), tmp_path / "2.parquet")
    with pytest.raises(InputError, match=f"2.parquet{cause}"):
        read_table(tmp_path)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_arrow_s_types_become_plain_ones(tmp_path, suffix):
    columns = {
        "decimal": pa.array([1, None], pa.int8()).cast(pa.decimal128(6, 2)),
        "long": pa.array([2**62 + 1, None]),
        "flag": pa.array([True, None]),
        "seconds": pa.array([1500, None], pa.duration("ms")),
        "moment": pa.array([3600, None], pa.timestamp("s", "Europe/Oslo")),
        "level": pa.array(["7", None]).dictionary_encode(),
        "lists": pa.array([[1], [2, 3]]),
    }
    path = tmp_path / f"types.{suffix}"
    (pq.write_table if suffix == "parquet" else pa.feather.write_feather)(pa.table(columns), path)
    frame = read_table(path, columns=list(columns)[:-1])
    first = [1, 2**62 + 1, True, 1.5, pd.Timestamp("1970-01-01 01:00"), "7"]
    assert [frame[name][0] for name in frame] == first
    assert frame.iloc[1].isna().all()
    with pytest.raises(InputError, match="'lists': Its cells hold several values"):
        read_table(path)
