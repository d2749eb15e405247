import gzip

import numpy as np
import pandas as pd
import pytest
from command_runs import (
    QUICK,
    contents,
    disk_full_after,
    effects_of,
    names_in,
    people,
    read_effects,
    refusal,
    run_predict,
)

from ivdl_torch import IVDL
from ivdl_torch.commands import prediction

NUMBERS = ["effect", "lower", "upper"]


@pytest.fixture
def table(run):
    return pd.read_csv(run.parent / "study.csv", dtype={"person": str}, keep_default_na=False)


def predicted(run, folder, frame, *options, **how):
    frame.to_csv(folder / "new.csv", index=False, **how)
    output = folder / "effects.csv"
    assert run_predict(run, folder / "new.csv", output, "--overwrite", *options) == 0
    return read_effects(output)


def test_the_training_file_gives_the_run_s_own_effects_also_in_pieces(
    run, table, tmp_path, monkeypatch
):
    expected = effects_of(run).drop(columns="compliance_floored")
    pd.testing.assert_frame_equal(predicted(run, tmp_path, table), expected, atol=1e-5)
    monkeypatch.setattr(prediction, "piece_rows", lambda columns: 300)
    pd.testing.assert_frame_equal(predicted(run, tmp_path, table), expected, atol=1e-5)


def test_columns_are_read_as_in_training(run, table, tmp_path):
    """On their own, these rows would give a region that is missing and a skill of -99."""
    rows = table[(table["region"] == "NA") & (table["skill"] == -99)]
    other = rows[["region", "skill", "age"]].rename(columns=str.upper)
    effects = predicted(run, tmp_path, other, sep=";", decimal=",", encoding="utf-16")
    assert list(effects) == NUMBERS
    np.testing.assert_allclose(effects, effects_of(run).loc[rows.index, NUMBERS], atol=1e-5)


def test_a_model_fitted_in_python_reads_its_categories_as_categories(tmp_path, capsys):
    frame = people().assign(grade=lambda frame: (frame["age"] > 0) + 1.0)
    frame["zip"] = np.where(frame["age"].abs() > 0.5, "01", "1")
    covariates = frame[["grade", "zip", "skill"]].astype({"grade": "category", "zip": "category"})
    roles = {"treatment": frame["trained"], "instrument": frame["offer"]}
    model = IVDL(**QUICK, random_state=0).fit(covariates, frame["wage"], **roles)
    model.save(tmp_path / "model")
    effects = predicted(tmp_path, tmp_path, frame)
    np.testing.assert_allclose(effects["effect"], model.effect(covariates), atol=1e-5)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("source", "output", "read"),
    [
        ("parquet", "out.parquet", pd.read_parquet),
        ("feather", "out.tsv", lambda path: pd.read_csv(path, sep="\t")),
        ("parquet", "out.csv.gz", lambda path: pd.read_csv(gzip.open(path))),  # noqa: SIM115
    ],
)
def test_other_formats_keep_long_ids_exact(run, table, tmp_path, source, output, read):
    table["key"] = 2**60 + table.index
    getattr(table, f"to_{source}")(tmp_path / "new")
    assert run_predict(run, tmp_path / "new", tmp_path / output, "--id", "key") == 0
    effects = read(tmp_path / output)
    assert effects["key"].tolist() == table["key"].tolist()
    np.testing.assert_allclose(effects[NUMBERS], effects_of(run)[NUMBERS], atol=1e-5)


def test_a_larger_alpha_narrows_the_intervals(run, table, tmp_path):
    narrow, wide = predicted(run, tmp_path, table, "--alpha", 0.5), effects_of(run)
    assert ((narrow["lower"] > wide["lower"]) & (narrow["upper"] < wide["upper"])).all()


def test_no_rows_give_a_header(run, table, tmp_path):
    effects = predicted(run, tmp_path, table.head(0))
    assert (list(effects), len(effects)) == (["person", *NUMBERS], 0)


def test_an_unseen_level_is_a_warning(run, table, tmp_path, capsys):
    predicted(run, tmp_path, table.assign(region="US"))
    assert capsys.readouterr().err.count("warning: The covariate 'region' has levels") == 1


def test_text_cannot_become_a_formula(run, table, tmp_path):
    risky, harmless = ["=1+1", "+A1", "-A1", "@SUM(A1)"], ["-12", "a=b", 'say "hi", twice']
    frame = table.head(7).assign(**{"=name": risky + harmless})
    effects = predicted(run, tmp_path, frame, "--id", "=name")
    assert effects["'=name"].tolist() == [f"'{text}" for text in risky] + harmless


def test_a_refusal_in_a_late_piece_leaves_no_output(run, table, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(prediction, "piece_rows", lambda columns: 300)
    table.assign(age=[*table["age"][:-1], "old"]).to_csv(tmp_path / "new.csv", index=False)
    status = run_predict(run, tmp_path / "new.csv", tmp_path / "out" / "effects.csv")
    assert "'old' in data row 1,001" in refusal(status, capsys)
    assert names_in(tmp_path) == {"new.csv"}


@pytest.mark.parametrize("name", ["effects.csv", "effects.parquet"])
def test_a_full_disk_leaves_no_output(run, tmp_path, capsys, name):
    with disk_full_after(10_000):
        status = run_predict(run, run.parent / "study.csv", tmp_path / name)
    assert "Cannot write" in refusal(status, capsys)
    assert names_in(tmp_path) == set()


@pytest.mark.parametrize(
    ("data", "output", "options", "cause"),
    [
        ("new.csv", "new.csv", ["--overwrite"], "would overwrite or alter the data"),
        ("new.csv", "link.csv", ["--overwrite"], "would overwrite or alter the data"),
        ("new.csv", "few.csv", [], "already exists"),
        ("new.csv", "out.xlsx", [], "must end in"),
        ("new.csv", "new.csv/out.csv", [], "alter the data"),
        ("new.csv", "out.csv", ["--id", "persno"], "Did you mean 'person'"),
        ("new.csv", "out.csv", ["--alpha", "95"], "--alpha must be a number between"),
        ("new.csv", "out.csv", ["--model", "."], "model"),
        ("few.csv", "out.csv", [], "no column 'skill'"),
        ("absent.csv", "out.csv", [], "no such file"),
    ],
)
def test_a_mistake_is_refused_and_changes_nothing(
    run, table, tmp_path, monkeypatch, capsys, data, output, options, cause
):
    monkeypatch.chdir(tmp_path)
    table.to_csv("new.csv", index=False)
    table.drop(columns="skill").to_csv("few.csv", index=False)
    (tmp_path / "link.csv").symlink_to("new.csv")
    before = contents(tmp_path)
    assert cause in refusal(run_predict(run, data, output, *options), capsys)
    assert contents(tmp_path) == before
