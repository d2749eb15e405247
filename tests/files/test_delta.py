"""A Delta table is the rows that its log holds live, and no others."""

import json
import struct
import sys
import uuid
import zlib
from datetime import datetime
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from ivdl_torch import InputError, read_table
from ivdl_torch.files import parquet
from ivdl_torch.files.folders import table_files
from ivdl_torch.files.reading import read_share
from ivdl_torch.files.tables import Share


@pytest.fixture
def table(tmp_path):
    return tmp_path / "my table"


def write(table, frame, **keywords):
    write_deltalake(table, pa.Table.from_pandas(frame, preserve_index=False), **keywords)


def commit(table, *actions):
    """Add a version by hand, as other writers would."""
    version = len(list(table.glob("_delta_log/*.json")))
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_action(table, kind):
    lines = (table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_a_removed_part_is_not_read(table, study, assert_reads_as):
    write(table, study.assign(y=study["y"] + 3 * study["a"]))
    watched = table_files(table)
    write(table, study, mode="overwrite")
    study.to_parquet(table / "never-committed.parquet")
    assert_reads_as(table, study)
    assert table_files(table) != watched


def test_commits_keep_their_order_also_behind_a_checkpoint(table, study, assert_reads_as):
    for start in range(0, 1200, 150):
        write(table, study[start : start + 150], mode="append")
        if start == 450:
            DeltaTable(table).create_checkpoint()
    assert_reads_as(table, study)
    for version in range(3):
        (table / "_delta_log" / f"{version:020}.json").unlink()
    assert_reads_as(table, study)


@pytest.mark.parametrize("mapping", [None, {"delta.columnMapping.mode": "name"}])
def test_partition_values_come_from_the_log(table, study, mapping):
    study["site"] = study["site"].map({"north": "a b%20/c:é"})
    write(table, study, partition_by=["site", "z"], configuration=mapping)
    found = read_table(table, columns=list(study)).sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(found, study.astype({"site": "category"}))


def test_an_added_column_is_missing_in_older_parts(table, study, assert_reads_as):
    write(table, study[:700].drop(columns=["x", "site"]))
    write(table, study[700:], mode="append", schema_mode="merge")
    study.loc[:699, ["x", "site"]] = None
    assert_reads_as(table, study)
    assert read_table(table, columns=["x"])["x"].isna().sum() == 700


def test_spark_s_far_dates_are_as_written(table):
    ends = pa.table({"end": [datetime(9999, 12, 31)]})
    write_deltalake(table, ends)
    pq.write_table(ends, next(table.glob("*.parquet")), use_deprecated_int96_timestamps=True)
    assert read_table(table)["end"][0] == datetime(9999, 12, 31)


def deletion_vector(table, rows):
    """A file of one Roaring bitmap, in the layout of the Delta protocol."""
    header = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16)
    bitmap, name = header + struct.pack(f"<{len(rows)}H", *rows), uuid.UUID(int=7)
    content = (
        b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    (table / f"deletion_vector_{name}.bin").write_bytes(content)
    place = {"storageType": "u", "pathOrInlineDv": "00000" * 3 + "00007", "offset": 1}
    return place | {"sizeInBytes": len(bitmap), "cardinality": len(rows)}


def test_rows_in_a_deletion_vector_are_gone(table, study, assert_reads_as, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 1)
    study["kind"] = "a b%"
    deleting = {"delta.enableDeletionVectors": "true"}
    write(table, study, configuration=deleting, partition_by=["kind"])
    assert_reads_as(table, study)
    part, gone = first_action(table, "add"), [0, 3, 1023, 1024, 1100]
    removal = {"path": part["path"], "dataChange": True, "deletionTimestamp": 0}
    part["deletionVector"] = deletion_vector(table, gone)
    commit(table, {"remove": removal}, {"add": part})
    assert_reads_as(table, study.drop(gone))
    numbers = list(study.select_dtypes("number"))
    shares = [read_share(table, Share(each, 3), rows=500, columns=numbers) for each in range(3)]
    np.testing.assert_array_equal(
        pd.concat(chain(*shares)).astype(float), study.drop(gone)[numbers].astype(float)
    )
    next(table.glob("*.bin")).unlink()
    with pytest.raises(InputError, match="Delta log"):
        read_table(table)


def test_what_cannot_be_read_rightly_is_refused(table, study, monkeypatch):
    write(table, study, partition_by=["site"])
    for path in (table.parent, table / "site=north"):
        with pytest.raises(InputError, match=r"Delta Lake format.* Name that folder"):
            read_table(path)
    next(table.glob("site=north/*.parquet")).unlink()
    with pytest.raises(InputError, match=r"lists the part .* not there"):
        read_table(table)
    features = {"readerFeatures": ["future"], "writerFeatures": ["future"]}
    commit(table, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(InputError, match=r"future.* Export the table"):
        read_table(table)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="pip install deltalake"):
        read_table(table)


def test_an_index_that_pandas_stored_is_no_column(table):
    write_deltalake(table, pd.DataFrame({"x": [1, 2, 3]}, index=[5, 2, 9]))
    assert read_table(table).to_dict("list") == {"x": [1, 2, 3]}


def test_a_column_in_another_case_does_not_pass_for_missing(table):
    write_deltalake(table, pa.table({"x": [1]}))
    pq.write_table(pa.table({"X": [1]}), next(table.glob("*.parquet")))
    with pytest.raises(InputError, match="no column 'x', only 'X'"):
        read_table(table)


def test_a_table_is_not_taken_for_its_neighbour(table):
    write_deltalake(table, pa.table({"x": [1]}))
    escaped = table.rename(table.with_name("my%20table"))
    write_deltalake(table, pa.table({"x": [2]}))
    with pytest.raises(InputError, match="a path with %20"):
        read_table(escaped)


def test_the_record_of_changes_is_not_a_table(table):
    write_deltalake(table, pa.table({"x": [1]}))
    (table / "_change_data").mkdir()
    pq.write_table(pa.table({"x": [2]}), table / "_change_data" / "part-0.parquet")
    with pytest.raises(InputError, match="Name that folder"):
        read_table(table / "_change_data")
