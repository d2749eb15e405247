"""However Parquet or Arrow stores a value, it is read as that value."""

import uuid
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from ivdl_torch import InputError, read_table
from ivdl_torch.files.reading import read_pieces


@pytest.fixture(params=["whole", "streamed", "feather"])
def read(tmp_path, request):
    def read(cells, **keywords):
        path = tmp_path / "cells"
        write = feather.write_feather if request.param == "feather" else pq.write_table
        write(pa.table({"x": cells}), path)
        if request.param != "streamed":
            return read_table(path, **keywords)["x"]
        return pd.concat(read_pieces(path, rows=len(cells) // 3 + 1, **keywords))["x"]

    return read


def decimals(values, precision, scale):
    kind = pa.decimal128 if precision <= 38 else pa.decimal256
    return pa.array([value and Decimal(value) for value in values], kind(precision, scale))


@pytest.mark.parametrize(
    ("start", "precision", "scale"),
    [(10**18, 38, 0), (10**18, 38, 10), (10**16, 17, 0), (-(10**30), 38, 0), (10**60, 76, 5)],
)
def test_long_decimals_keep_every_digit(read, start, precision, scale):
    labels = [start + row // 4 for row in range(1200)]
    cells = decimals(labels, precision, scale)
    for keywords in ({}, {"verbatim": ["x"]}, {"categorical": ["x"]}):
        assert list(map(int, read(cells, **keywords))) == labels
    assert read(cells, numeric=["x"]).astype(float).tolist() == list(map(float, labels))


@pytest.mark.parametrize(("precision", "scale"), [(9, 3), (38, 18), (60, 30)])
def test_decimal_amounts_are_the_nearest_floats(read, precision, scale):
    amounts = ["1.234", "0", "-99.9", "123456.7", "1", None]
    found = read(decimals(amounts, precision, scale), missing_values=[-99.9], decimal=",")
    np.testing.assert_array_equal(found, [1.234, 0, np.nan, 123456.7, 1, np.nan])
    labels = read(decimals(amounts, precision, scale), categorical=["x"])
    assert labels.tolist()[:-1] == amounts[:-1]


def test_large_decimal_amounts_stay_numbers(read):
    assert read(decimals([f"{10**20}.25", "0.5"], 38, 2)).tolist() == [1e20, 0.5]
    assert read(decimals([10**17, 5], 38, 0)).tolist() == [10**17, 5]


def test_uuids_are_spelt_with_their_hyphens(read):
    ids = [uuid.UUID(int=7**45 + row) for row in range(9)]
    cells = pa.array([one.bytes for one in ids], pa.binary(16)).cast(pa.uuid())
    assert read(cells).tolist() == list(map(str, ids))
    assert read(cells, verbatim=["x"]).tolist() == ids


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(2), pa.binary_view()])
def test_bytes_are_hexadecimal_unless_all_are_text(read, kind):
    assert read(pa.array([b"ab", "é".encode()], kind)).tolist() == ["ab", "é"]
    late = [b"12", b"ab", b"cd", b"\xff\x00"]
    assert read(pa.array(late, kind)).tolist() == ["3132", "6162", "6364", "ff00"]
    assert read(pa.array(late, kind), verbatim=["x"]).tolist() == late
    assert read(pa.array([b"\0\1", b"\1\0"], kind)).tolist() == ["0001", "0100"]


def test_a_later_file_spells_its_bytes_as_the_first_one_did(read):
    like = read(pa.array([b"ab", b"\xff"])).attrs["reading"]
    assert read(pa.array([b"ab"]), like=like).tolist() == ["6162"]


FAR = [datetime(9999, 12, 31), datetime(2020, 1, 31, 12, 30, 1, 5), datetime(1, 1, 1)]


@pytest.mark.parametrize("store_schema", [False, True])
def test_int96_timestamps_are_the_dates_as_written(tmp_path, store_schema):
    table, path = pa.table({"x": FAR * 400}), tmp_path / "spark.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    assert read_table(path)["x"].tolist() == FAR * 400
    assert pd.concat(read_pieces(path, rows=500))["x"].tolist() == FAR * 400
    assert read_table(path, missing_values=["9999-12-31"])["x"].isna().sum() == 400


def test_far_dates_never_wrap_around(read, tmp_path):
    assert read(pa.array([date(9999, 12, 31)])).tolist() == FAR[:1]
    for cells in (pa.array([2**31 - 1], pa.date32()), pa.array([2**62], pa.timestamp("ms"))):
        with pytest.raises(InputError, match="Column 'x': It has dates over 290,000 years"):
            read(cells)


def test_parts_may_count_time_and_hold_text_in_different_ways(tmp_path):
    first = {"day": pa.array(FAR[1:2], pa.timestamp("ns")), "site": pa.array(["a"], "string_view")}
    second = {"day": pa.array(FAR[:1], pa.timestamp("ms")), "site": pc.dictionary_encode(["b"])}
    for number, columns in enumerate((first, second)):
        pq.write_table(pa.table(columns), tmp_path / f"{number}.parquet")
    assert read_table(tmp_path).to_dict("list") == {"day": [FAR[1], FAR[0]], "site": ["a", "b"]}


@pytest.mark.parametrize(("site_type", "version"), [("str", "1.0"), ("category", "2.0")])
@pytest.mark.parametrize(
    "encodings",
    [
        {"site": "DELTA_BYTE_ARRAY", "id": "DELTA_BINARY_PACKED"},
        {"site": "DELTA_LENGTH_BYTE_ARRAY", "x": "BYTE_STREAM_SPLIT"},
        {"site": "PLAIN", "id": "BYTE_STREAM_SPLIT"},
    ],
)
def test_every_parquet_encoding_is_read(
    tmp_path, study, assert_reads_as, encodings, site_type, version
):
    how = {"use_dictionary": False, "column_encoding": encodings, "data_page_version": version}
    study.astype({"site": site_type}).to_parquet(tmp_path / "in.parquet", **how)
    assert_reads_as(tmp_path / "in.parquet", study)


def view_dictionary(cells):
    coded = cells.dictionary_encode()
    values = coded.dictionary.cast(pa.string_view())
    return pa.DictionaryArray.from_arrays(coded.indices.cast(pa.uint32()), values)


STORAGES = {
    "polars' categorical": view_dictionary,
    "view": lambda cells: cells.cast(pa.string_view()),
    "large": lambda cells: cells.cast(pa.large_string()),
    "bytes": lambda cells: cells.cast(pa.binary()).dictionary_encode(),
    "runs": pc.run_end_encode,
    "extension": lambda cells: pa.ExtensionArray.from_storage(pa.json_(), cells),
}


@pytest.mark.parametrize("storage", STORAGES)
def test_every_arrow_storage_is_read(tmp_path, study, assert_reads_as, storage):
    study.loc[5, "site"] = None
    cells = STORAGES[storage](pa.array(study["site"], pa.string()))
    table = pa.table(study.drop(columns="site")).append_column("site", cells)
    for name, writer in {"stream": pa.ipc.new_stream, "file": pa.ipc.new_file}.items():
        with writer(tmp_path / name, table.schema) as file:
            file.write_table(table, max_chunksize=500)
        assert_reads_as(tmp_path / name, study, streams=False)


def test_rare_types_are_read(read):
    assert read(pa.array([2, 0], pa.int8()).cast(pa.bool8())).tolist() == [True, False]
    assert read(pa.array(np.array([0.5], np.float16))).tolist() == [0.5]
    assert read(pa.nulls(2)).isna().all()
