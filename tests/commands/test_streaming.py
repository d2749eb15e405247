import numpy as np
import pandas as pd
import pytest
from command_runs import (
    RUN_FILES,
    effects_of,
    names_in,
    people,
    refusal,
    run_train,
    summary_of,
    trained,
    write_study,
)

from ivdl_torch.commands import source, training

N_ROWS = 6000


@pytest.fixture(autouse=True)
def small_pieces_only(monkeypatch):
    monkeypatch.setattr(source, "piece_rows", lambda columns: 700)
    monkeypatch.setattr(source, "read_table", lambda *_, **__: pytest.fail("Read all at once."))


@pytest.fixture(scope="module")
def frame():
    return people(N_ROWS).assign(person=lambda frame: 2**60 + frame["person"].astype(int))


@pytest.fixture(scope="module")
def in_memory(tmp_path_factory, frame):
    return trained(write_study(tmp_path_factory.mktemp("memory"), frame, id="person"))


def test_a_streamed_run_gives_what_one_in_memory_gives(tmp_path, frame, in_memory):
    run = trained(write_study(tmp_path, frame, "study.parquet", id="person", stream=True))
    assert names_in(run) == RUN_FILES - {"effects.csv"} | {"effects.parquet"}
    assert names_in(tmp_path) == {"study.parquet", "study.yaml", "run"}
    effects = effects_of(run)
    pd.testing.assert_series_equal(effects["person"], frame["person"], check_dtype=False)
    assert effects["person"].dtype.kind == "i"
    np.testing.assert_allclose(effects["effect"], effects_of(in_memory)["effect"], atol=0.01)
    assert summary_of(run)["late"] == pytest.approx(summary_of(in_memory)["late"], abs=0.002)


@pytest.mark.parametrize("order", ["offer", "wage"])
@pytest.mark.usefixtures("blank_report")
def test_a_sorted_file_gives_what_a_shuffled_one_gives(tmp_path, frame, in_memory, order):
    ordered = frame.sort_values(order)
    run = trained(write_study(tmp_path, ordered, id="person", stream=True))
    effects, late = effects_of(run), summary_of(in_memory)["late"]
    assert summary_of(run)["treated"] == "1"
    assert effects["person"].tolist() == list(map(str, ordered["person"]))
    gap = effects["effect"].to_numpy() - effects_of(in_memory)["effect"][ordered.index].to_numpy()
    assert np.sqrt(np.mean(gap**2)) < late["stderr"]
    assert summary_of(run)["late"] == pytest.approx(late, abs=late["stderr"] / 2)


@pytest.mark.usefixtures("blank_report")
def test_rules_hold_across_the_parts_of_a_folder(tmp_path, frame):
    """Whole pieces are left out, and the folder's names give a column."""
    frame = frame.sort_values("region", ignore_index=True)
    frame.loc[::10, "wage"] = np.nan
    frame.to_parquet(tmp_path / "parts", partition_cols=["region"])
    rules = {"keep_rows": {"region": ["FR", "NA"]}, "drop_missing": True}
    run = trained(write_study(tmp_path, path="parts", stream=True, **rules))
    used = frame[frame["region"] != "DE"].dropna()
    effects = effects_of(run)
    assert effects["row"].tolist() == (used.index + 1).tolist()
    assert np.mean((effects["effect"].to_numpy() - (1 + used["age"])) ** 2) < 0.02
    assert sum(summary_of(run)[key] for key in ("n_rows", "n_dropped", "n_left_out")) == N_ROWS


def test_a_file_that_changes_during_the_run_is_refused(tmp_path, frame, monkeypatch, capsys):
    config, fit = write_study(tmp_path, frame, stream=True), training.fit

    def fit_and_reorder(*arguments, **keywords):
        fitted = fit(*arguments, **keywords)
        frame[::-1].to_csv(tmp_path / "study.csv", index=False)
        return fitted

    monkeypatch.setattr(training, "fit", fit_and_reorder)
    assert "changed while it was being read" in refusal(run_train(config), capsys)
    assert not (tmp_path / "run").exists()


def test_a_refusal_says_which_rows_it_counted(tmp_path, frame, capsys):
    config = write_study(tmp_path, frame.assign(wage=frame["wage"].drop(800)), stream=True)
    assert "rows 701 to 1,400: The outcome 'wage' is missing" in refusal(run_train(config), capsys)


def test_a_format_that_cannot_be_streamed_says_so(tmp_path, frame, capsys):
    frame.to_feather(tmp_path / "study.feather")
    config = write_study(tmp_path, path="study.feather", stream=True)
    assert "Turn stream off" in refusal(run_train(config), capsys)
