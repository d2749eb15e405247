"""The commands copy an identifier of any type to the effects, and count its clusters."""

import uuid
from datetime import datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command_runs import run_predict, summary_of, trained, write_study

from ivdl_torch.commands import prediction

ROLES = {"outcome": "y", "treatment": "a", "instrument": "z", "id": "id", "cluster": "firm"}
LONG = [Decimal(10**18 + row) for row in range(1200)]
UUIDS = [uuid.UUID(int=7**45 + row) for row in range(1200)]
BYTES = [one.bytes + b"\0 \xff " for one in UUIDS]
IDS = {
    "decimal": (pa.array(LONG, pa.decimal128(38, 0)), map(str, LONG)),
    "scaled": (pa.array(LONG, pa.decimal128(38, 9)), map(str, LONG)),
    "uuid": (
        pa.array([one.bytes for one in UUIDS], pa.binary(16)).cast(pa.uuid()),
        map(str, UUIDS),
    ),
    "bytes": (pa.array(BYTES), map(bytes.hex, BYTES)),
}


def text_of(path, name):
    return pd.read_csv(path, dtype=str)[name].tolist()


@pytest.mark.parametrize("stream", [False, True])
def test_spark_s_parquet_goes_through_both_commands(tmp_path, study, monkeypatch, stream):
    ends = [datetime(9999, 12, 31), datetime(2020, 1, 1), datetime(2021, 1, 1)]
    columns = {name: cells for name, (cells, _) in IDS.items()} | {"end": ends * 400}
    columns["id"], columns["firm"] = columns["decimal"], pa.array(sorted(LONG[:300] * 4))
    columns["late"] = pa.array([None] * 600 + BYTES[:600])
    path, table = tmp_path / "in.parquet", pa.table(study.to_dict("list") | columns)
    pq.write_table(table, path, use_deprecated_int96_timestamps=True)
    data = {"path": path.name, "covariates": ["x", "site", "end"], "stream": stream}
    run = trained(write_study(tmp_path, **ROLES, **data))
    summary = summary_of(run)
    assert summary["late"]["value"] == pytest.approx(2, abs=0.15)
    assert summary["n_clusters"] == 300
    if stream:
        assert pq.read_table(run / "effects.parquet")["id"].to_pylist() == LONG
    else:
        assert text_of(run / "effects.csv", "id") == list(map(str, LONG))

    monkeypatch.setattr(prediction, "piece_rows", lambda columns: 600)
    output = tmp_path / ("out.parquet" if stream else "out.csv")
    for name, (cells, spelt) in IDS.items():
        assert run_predict(run, path, output, "--id", name, "--overwrite") == 0
        if stream:
            assert pq.read_table(output)[name].to_pylist() == cells.to_pylist()
        else:
            assert text_of(output, name) == list(spelt)
    assert run_predict(run, path, output, "--id", "late", "--overwrite") == 0
