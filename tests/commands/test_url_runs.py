"""The commands and the saved model by URL, in memory and on a real S3 server."""

import io
import tracemalloc
import uuid
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import yaml
from command_runs import (
    RUN_FILES,
    effects_of,
    finished,
    names_in,
    people,
    refusal,
    run_train,
    start_python,
    trained,
    write_study,
)
from stores import held, in_memory, put, s3_server, upload

from ivdl_torch import IVDL, InputError, predict, read_table
from ivdl_torch.commands import training
from ivdl_torch.persistence.workspace import Workspace
from ivdl_torch.report import page, write_report
from ivdl_torch.urls import fetched

pytestmark = pytest.mark.usefixtures("blank_report")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("minio")):
        yield


@pytest.fixture
def bucket(server):
    return f"s3://study/{uuid.uuid4().hex}"


@pytest.fixture(params=["memory", "s3"])
def store(request):
    return in_memory() if request.param == "memory" else request.getfixturevalue("bucket")


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_study(tmp_path, id="person")


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(training, "fit", lambda *_, **__: pytest.fail("Training began."))


def test_a_streamed_run_from_parts_in_s3_is_the_local_one(config, bucket, capsys):
    Path("parts").mkdir()
    for start in (0, 500):
        people()[start : start + 500].to_parquet(f"parts/part-{start}.parquet")
    local = effects_of(trained(config, "--data.path=parts", "--data.stream=true"))
    folder = f"{bucket.rpartition('/')[2]}/parts/"  # As a console makes one.
    fsspec.filesystem("s3").call_s3("put_object", Bucket="study", Key=folder)
    parts = upload(Path("parts"), f"{bucket}/parts")
    options = [f"--data.path={parts}", "--data.stream=true", f"--output={bucket}/run/"]
    assert run_train(config, *options) == 0
    assert f"Saved in {bucket}/run" in capsys.readouterr().out
    run = held(f"{bucket}/run")
    assert {name.partition("/")[0] for name in run} == RUN_FILES ^ {
        "effects.csv",
        "effects.parquet",
    }
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(run["effects.parquet"])), local)
    assert yaml.safe_load(run["config.yaml"])["data"]["path"] == parts

    words = [f"--model={bucket}/run/model", f"--data={parts}", f"--output={bucket}/new.parquet"]
    assert predict.main(words) == 0
    assert read_table(f"{bucket}/new.parquet")["effect"].to_numpy() == pytest.approx(
        local["effect"]
    )
    assert "already exists" in refusal(predict.main(words), capsys)
    assert {name.partition("/")[0] for name in held(bucket)} == {"parts", "run", "new.parquet"}
    assert names_in(config.parent) == {"study.csv", "study.yaml", "parts", "run"}


def test_a_large_object_is_not_held_in_memory_on_its_way_down(bucket):
    put(f"{bucket}/large", bytes(size := 2**26))
    tracemalloc.start()
    try:
        with fetched(f"{bucket}/large") as copy:
            assert copy.stat().st_size == size
        assert tracemalloc.get_traced_memory()[1] < size / 4
    finally:
        tracemalloc.stop()


def test_a_failed_upload_costs_neither_run(run, config, store, capsys, monkeypatch):
    before, stage, worked = held(url := upload(run, f"{store}/run")), Workspace.stage, []
    copy = (system := fsspec.url_to_fs(url)[0]).cp_file

    def failing(source, target):
        if source.endswith("new/summary.json"):
            raise ConnectionError("The line is down")
        copy(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(system, "cp_file", failing)
        status = run_train(config, "--output", url, "--overwrite")
    assert "line is down. The fit is kept: go on with --resume" in refusal(status, capsys)
    assert held(url) == before

    def watched(self, rows, name, step, training):
        return stage(self, rows, name, lambda: (worked.append(name), step())[1], training)

    monkeypatch.setattr(Workspace, "stage", watched)
    assert run_train(config, "--output", url, "--overwrite", "--resume") == 0
    assert worked == []
    assert held(url).keys() == before.keys()
    assert held(url) != before
    assert list(Path("runs").glob("*")) == []


@pytest.mark.usefixtures("no_training")
def test_an_output_that_would_lose_something_is_refused(run, config, store, capsys):
    upload(run, f"{store}/run")
    upload(run, f"{store}/noted")
    put(f"{store}/noted/model/notes.txt")
    data = upload(Path("study.csv"), f"{store}/tables/study.csv")
    before = held(store)
    for options, cause in [
        ([f"--output={store}/run"], "already holds a finished run"),
        ([f"--output={store}/noted", "--overwrite"], "holds notes.txt"),
        ([f"--output={store}/tables", "--overwrite"], "is not a run"),
        ([f"--output={data}", "--overwrite"], "a file has that name"),
        ([f"--output={store}/tables/", f"--data.path={data}"], "alter the data"),
        ([f"--output={store}/new", f"--trainer.default_root_dir={store}/new/logs"], "inside the"),
        ([f"--data.path={store}/none.csv"], "none.csv: it does not exist"),
        (["--output=s33://bucket/run"], "unknown scheme"),
    ]:
        assert cause in refusal(run_train(config, *options), capsys)
    words = [f"--model={store}/run/model", f"--data={data}", "--overwrite"]
    assert "alter the data" in refusal(predict.main([*words, f"--output={data}"]), capsys)
    assert held(store) == before
    assert names_in(config.parent) == {"study.csv", "study.yaml"}


@pytest.mark.usefixtures("no_training", "server")
def test_a_misspelt_bucket_or_a_wrong_key_is_found_before_training(config, capsys, monkeypatch):
    status = run_train(config, "--output=s3://stuyd/run")
    assert "bucket does not exist" in refusal(status, capsys)
    assert fsspec.filesystem("s3").ls("", refresh=True) == ["study"]
    status = run_train(config, "--output=s3://key:hun/ter2@study/run")
    assert "hun" not in refusal(status, capsys)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"key": "tests", "secret": "wrong"})
    status = run_train(config, "--output=s3://study/run")
    assert "Cannot reach s3://study/run: Forbidden" in refusal(status, capsys)


@pytest.mark.usefixtures("no_training")
def test_a_table_s_mistakes_come_at_once_and_name_its_url(config, capsys):
    data = upload(Path("study.csv"), f"{in_memory()}/study.csv")
    assert run_train(config, f"--data.path={data}", "--data.covariates=[agee, skil]") == 2
    first, second = capsys.readouterr().err.splitlines()
    assert data in first
    assert data in second


def test_no_secret_is_printed_or_saved_and_a_stored_config_is_read(config, capsys):
    store = in_memory().replace("://", "://ann:hunter2@")
    values = yaml.safe_load(config.read_text()) | {"output": f"{store}/run"}
    values["data"]["path"] = upload(Path("study.csv"), f"{store}/study.csv")
    put(f"{store}/study.yaml", yaml.safe_dump(values).encode())
    for options, status in [([], 0), ([], 2), (["--print_config"], 0), ([store], 2)]:
        assert run_train(f"{store}/study.yaml", *options) == status
        printed = "".join(capsys.readouterr())
        assert "memory://***@" in printed
        assert "hunter2" not in printed
    assert b"hunter2" not in b"".join(held(f"{store}/run").values())


def test_a_model_and_its_report_are_saved_and_loaded_by_url(run, store, monkeypatch):
    model, rows = IVDL.load(run / "model"), people(5)
    model.save(url := f"{store}/run/model")
    assert (IVDL.load(url).effect(rows) == model.effect(rows)).all()
    with pytest.raises(InputError, match="is not empty"):
        model.save(url)
    model.save(url, overwrite=True)
    with pytest.raises(InputError, match=f"{store}/run is not a saved model.*mean {url}"):
        IVDL.load(f"{store}/run")
    put(f"{url}/notes.txt")
    with pytest.raises(InputError, match=r"holds notes\.txt"):
        model.save(url, overwrite=True)
    monkeypatch.setattr(page, "render", lambda *_: "<p>")
    write_report(model, f"{store}/report.html")
    assert held(store)["report.html"] == b"<p>"


@pytest.mark.slow
def test_two_processes_train_from_s3_to_s3(config, bucket):
    table = upload(Path("study.csv"), f"{bucket}/study.csv")
    options = [f"--data.path={table}", f"--output={bucket}/run", "--trainer.devices=2"]
    command = ["-m", "ivdl_torch.train", "--config", config, "--trainer.accelerator=cpu", *options]
    status, out, err = finished(start_python(*command))
    assert (status, out.count("Saved in")) == (0, 1), err
    assert {name.partition("/")[0] for name in held(f"{bucket}/run")} == RUN_FILES
    ate = IVDL.load(f"{bucket}/run/model").ate()
    assert ate.value == pytest.approx(1, abs=3 * ate.stderr)
