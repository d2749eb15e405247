"""The commands on general instruments, doses and arms."""

import numpy as np
import pandas as pd
import pytest
from command_runs import (
    ARMS,
    QUICK,
    classes,
    effects_of,
    people,
    refusal,
    run_predict,
    run_train,
    summary_of,
    trained,
    write_study,
)

GENERAL = QUICK | {"instrument_type": "general", "repeats": 1}


@pytest.mark.slow
def test_a_run_of_arms_reports_and_predicts_each_of_them(tmp_path):
    config = write_study(
        tmp_path, classes(), model=GENERAL | ARMS, strata="school", covariates="age"
    )
    summary, effects = summary_of(run := trained(config)), effects_of(run)
    averages = {arm: each["value"] for arm, each in summary["ate"].items()}
    assert averages == pytest.approx({"=aide": -1, "small": 2}, abs=0.2)
    assert summary["pairs"][0]["value"] == pytest.approx(3, abs=0.2)
    assert np.corrcoef(effects["effect_small"], classes()["age"])[0, 1] > 0.99
    page = (run / "report.html").read_text("utf-8")
    assert "Over everyone, small rather than usual raises wage by" in page
    assert page.count('<figure id="first_stage') == 2
    assert "LATE" not in page.partition('<section id="assumptions">')[0]
    assert run_predict(run, tmp_path / "study.csv", tmp_path / "new.csv") == 0
    new = pd.read_csv(tmp_path / "new.csv")
    assert list(new) == [f"{n}_{a}" for a in averages for n in ("effect", "lower", "upper")]
    pd.testing.assert_frame_equal(new, effects[list(new)])


def test_a_streamed_dose_in_logarithms_takes_a_number_and_labels_as_instruments(tmp_path):
    frame, random = people(), np.random.default_rng(1)
    cost, hidden, store = *random.normal(size=(2, len(frame))), random.integers(20, size=len(frame))
    price = 0.5 * cost + 0.5 * random.normal(size=20)[store] + 0.5 * hidden
    frame = frame.assign(cost=cost, store=store, price=np.exp(price), wage=hidden - 2 * price)
    data = {"treatment": {"column": "price", "log": True}, "instrument": ["cost", "store"]}
    data |= {"categorical": "store", "stream": True, "covariates": []}
    run = trained(write_study(tmp_path, frame, model=GENERAL | {"treatment_type": "dose"}, **data))
    summary = summary_of(run)
    assert summary["late"]["value"] == pytest.approx(-2, abs=0.15)
    assert summary["instruments"] == {"cost": "a number", "store": "20 labels"}
    page = (run / "report.html").read_text("utf-8")
    assert "one more unit of log price lowers wage" in page
    assert '<figure id="dose_weights">' in page


@pytest.mark.parametrize(
    ("data", "model", "cause"),
    [
        ({"instrument": ["offer", "person"]}, {}, "model.instrument_type: general"),
        ({"instrument": ["offer", "age"]}, GENERAL, "'age' is also in data.covariates"),
        ({"treatment": {"column": "trained", "log": True}}, {}, "model.treatment_type: dose"),
        ({"treatment": {"column": "trained", "above": 0}}, ARMS, "makes it 0/1"),
        ({}, {"reference_arm": 0}, "model.reference_arm needs treatment_type 'arms'"),
    ],
)
def test_a_config_whose_types_and_roles_disagree_is_refused(tmp_path, capsys, data, model, cause):
    assert cause in refusal(run_train(write_study(tmp_path, model=model, **data)), capsys)
