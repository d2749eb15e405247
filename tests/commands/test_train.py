import numpy as np
import pandas as pd
import pytest
from command_runs import (
    QUICK,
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

from ivdl_torch import IVDL

pytestmark = pytest.mark.usefixtures("blank_report")


def wald(frame, treatment="trained"):
    arms = frame.groupby("offer")[["wage", treatment]].mean().diff().iloc[-1]
    return arms["wage"] / arms[treatment]


def test_a_run_holds_its_five_parts_and_leaves_nothing_else(run):
    assert names_in(run) == RUN_FILES
    assert names_in(run.parent) == {"study.csv", "study.yaml", "run"}
    summary = summary_of(run)
    assert summary["n_rows"] == 1001
    assert {"warnings", "diagnostics"} <= set(summary)
    for average in (summary["ate"], summary["late"]):
        assert average["lower"] < average["value"] < average["upper"]
        assert abs(average["value"] - 1) < 3 * average["stderr"] < 0.4


def test_the_effects_are_in_input_order_with_ids_as_written(run):
    effects, frame = effects_of(run), people()
    assert list(effects) == ["person", "effect", "lower", "upper", "compliance_floored"]
    assert effects["person"].tolist() == frame["person"].tolist()
    assert np.mean((effects["effect"] - (1 + frame["age"])) ** 2) < 0.05
    assert ((effects["lower"] < effects["effect"]) & (effects["effect"] < effects["upper"])).all()


def test_the_command_gives_what_python_gives(run):
    frame = people()
    frame.loc[:49, "skill"] = np.nan
    model = IVDL(**QUICK, random_state=0)
    roles = {"treatment": frame["trained"], "instrument": frame["offer"]}
    model.fit(frame[["age", "skill", "region"]], frame["wage"], **roles)
    np.testing.assert_allclose(effects_of(run)["effect"], model.effect(frame), atol=1e-5)
    assert summary_of(run)["late"]["value"] == pytest.approx(model.late().value)
    saved = IVDL.load(run / "model")
    np.testing.assert_allclose(saved.effect(frame), model.effect(frame), atol=1e-5)


def test_the_saved_config_repeats_the_run_from_another_folder(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_train(run / "config.yaml", "--output", "again") == 0
    for name in ("effects.csv", "summary.json"):
        assert (tmp_path / "again" / name).read_bytes() == (run / name).read_bytes()
    assert names_in(tmp_path) == {"again"}
    printed = capsys.readouterr()
    assert all(part in printed.out for part in ("ATE", "LATE", "wage", str(tmp_path / "again")))
    assert printed.out.count("\n") < 30
    assert printed.err == ""


def test_rules_choose_the_rows_and_make_the_roles(tmp_path):
    frame = people().assign(children=lambda frame: 2 + frame["trained"] * (1 + frame.index % 3))
    frame["letter"] = frame["offer"].map({0: "none", 1: "Sent"})
    frame.loc[:19, "children"] = np.nan
    config = write_study(
        tmp_path,
        frame,
        treatment={"column": "children", "above": 2},
        instrument={"column": "letter", "value": "sent"},
        covariates=[],
        keep_rows={"region": ["NA", "DE"], "age": {"above": -0.5}},
        drop_missing=True,
    )
    run = trained(config)
    kept = frame[(frame["region"] != "FR") & (frame["age"] > -0.5)]
    used, summary = kept.dropna(), summary_of(run)
    counts = [summary[key] for key in ("n_rows", "n_dropped", "n_left_out")]
    assert counts == [len(used), len(kept) - len(used), len(frame) - len(kept)]
    assert effects_of(run)["row"].tolist() == (used.index + 1).tolist()
    assert summary["late"]["value"] == pytest.approx(wald(used), abs=0.01)


def test_a_named_value_is_the_treated_one_and_keeps_its_label(tmp_path):
    frame = people().assign(arm=lambda frame: frame["trained"].map({1: "drug", 0: "placebo"}))
    run = trained(write_study(tmp_path, frame, treatment={"column": "arm", "value": "placebo"}))
    assert summary_of(run)["late"]["value"] == pytest.approx(-1, abs=0.25)
    assert set(IVDL.load(run / "model").recommend(frame, cost=-1.0)) == {"drug", "placebo"}


def test_a_labelled_column_is_named_by_code_or_by_label(tmp_path):
    frame = people().assign(sex=lambda frame: 1 + frame.index % 2)
    frame[["trained", "offer"]] += 1
    labels = {
        "sex": {1: "male", 2: "female"},
        "trained": {1: "none", 2: "course"},
        "offer": {1: "no letter", 2: "one letter"},
    }
    frame.to_stata(tmp_path / "study.dta", write_index=False, value_labels=labels)
    rules = {"instrument": {"column": "offer", "above": 1}, "covariates": []}
    config = write_study(tmp_path, path="study.dta", **rules)
    for sex, treated in ((2, "course"), ("Female", 2)):
        options = ["--data.keep_rows.sex", sex, "--model.treated_value", treated, "--overwrite"]
        late = summary_of(trained(config, *options))["late"]["value"]
        assert late == pytest.approx(wald(frame[frame["sex"] == 2]), abs=0.01)


def test_weights_clusters_controls_and_a_known_propensity_reach_the_fit(tmp_path):
    frame = people().assign(mass=lambda frame: 1 + 8 * (frame["age"] > 0))
    options = {"weight": "mass", "cluster": "person", "instrument_propensity": 0.5}
    twice = pd.concat([frame, frame])
    config = write_study(tmp_path, twice, covariates=["age"], controls=["skill"], **options)
    summary = summary_of(trained(config))
    assert (summary["n_rows"], summary["n_clusters"]) == (2002, 1001)
    assert summary["ate"]["value"] == pytest.approx(1.4, abs=0.2)
    assert summary["diagnostics"]["overlap"]["low"] == pytest.approx(0.5)
    assert IVDL.load(tmp_path / "run" / "model").effect(frame[["age"]]).shape == (1001,)


def test_a_missing_code_of_other_columns_leaves_the_ids_alone(tmp_path):
    frame = people().assign(person=range(1001))
    run = trained(write_study(tmp_path, frame, id="person", missing_values=[999]))
    assert effects_of(run)["person"].tolist() == list(map(str, range(1001)))


def test_a_warning_is_printed_once_and_saved(tmp_path, capsys):
    frame = people().assign(arm=lambda frame: np.where(frame["trained"], "drug", frame["region"]))
    run = trained(write_study(tmp_path, frame, treatment={"column": "arm", "value": "drug"}))
    assert sum("Everything but 'drug'" in text for text in summary_of(run)["warnings"]) == 1
    assert " ".join(capsys.readouterr().out.split()).count("Everything but 'drug'") == 1


def test_loggers_and_callbacks_come_from_the_config(tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path / "logs")}}
    monitor = {"class_path": "lightning.pytorch.callbacks.LearningRateMonitor"}
    trained(write_study(tmp_path, trainer={"logger": logger, "callbacks": [monitor]}))
    logged = pd.concat(map(pd.read_csv, tmp_path.glob("logs/**/metrics.csv")))
    assert logged.filter(like="nuisance/").notna().any(axis=None)
    assert logged.filter(like="lr-").notna().any(axis=None)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, ["--data.path", "absent.csv"], "no such file"),
        ({}, ["--data.outcome", "wages"], "Did you mean 'wage'"),
        ({}, ["--data.dataset", "401k"], "has no column 'wage'"),
        ({}, ["--data.keep_rows.region", "US"], "not in the column 'region'"),
        ({}, ["--data.keep_rows.age", "{above: 5}"], "leaves none of the 1,001 rows"),
        ({"person": "x"}, ["--data.treatment", "{column: person, above: 1}"], "'person'"),
        ({}, ["--trainer.accelerator", "abacus"], "trainer.accelerator"),
        ({}, ["--trainer.devices", "some"], "trainer"),
        ({}, ["--trainer.logger", "{class_path: CSVLoger}"], "CSVLoger, which is not found"),
        ({"wage": np.nan}, [], "The outcome 'wage' is missing"),
        ({"offer": 999}, [], "The instrument 'offer' must have two values"),
        ({"wage": "high"}, [], "data.outcome"),
        ({"trained": np.inf}, [], "'trained'"),
        ({"age": "old"}, [], "Column 'age': 'old' in data row 8"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, capsys, change, options, cause):
    frame = people().astype(object)
    frame.loc[7, list(change)] = list(change.values())
    config = write_study(tmp_path, frame)
    status = run_train(config, "--output", tmp_path / "runs" / "new", *options)
    assert cause in refusal(status, capsys, alone="401k" not in options)
    assert names_in(tmp_path) == {"study.csv", "study.yaml"}
