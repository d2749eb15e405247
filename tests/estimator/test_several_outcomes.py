"""Several outcomes in one fit, against each fitted alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from command_runs import (
    effects_of,
    people,
    refusal,
    run_predict,
    run_train,
    summary_of,
    trained,
    write_study,
)
from scipy.stats import norm

from benchmarks.general_designs import draw
from benchmarks.outcome_designs import metrics
from benchmarks.panel_designs import rollout
from ivdl_torch import IVDL, InputError
from ivdl_torch.inference.joint import step_down

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 20}, "random_state": 0}
DATA = metrics(np.random.default_rng(0), 3000, 7)
Y = pd.DataFrame(DATA.complete[:, [0, 1, 6]] * [1, 1000, 1], columns=["clicks", "<b>cents", "time"])
X = DATA.roles["X"]


def fit(y=Y, settings=QUICK, **roles):
    return IVDL(**settings).fit(**DATA.roles | {"y": y} | roles)


@pytest.fixture(scope="module")
def model():
    return fit(settings={"folds": 3, "random_state": 0})


def test_each_outcome_gets_its_own_effects_on_its_own_scale(model):
    assert model.outcomes_ == list(Y)
    effects, (lower, upper) = model.effect(X), model.effect_interval(X)
    assert effects.shape == lower.shape == (3000, 3)
    assert ((lower < effects) & (effects < upper)).all()
    single = fit(Y["<b>cents"], {"folds": 3, "random_state": 0})
    truth = 1000 * DATA.effect[:, 1]
    assert np.mean((effects[:, 1] - truth) ** 2) < 1.5 * np.mean((single.effect(X) - truth) ** 2)
    assert np.mean(effects[:, 2] ** 2) < 0.05
    np.testing.assert_array_equal(model.for_outcome("time").effect(X), effects[:, 2])
    alone, own = single.ate(), model.for_outcome("<b>cents").ate()
    assert own.value == pytest.approx(alone.value, abs=alone.stderr / 2)
    assert own.stderr == pytest.approx(alone.stderr, rel=0.05)


def test_the_outcomes_share_the_models_of_the_instrument_and_the_treatment(model):
    first, last = (model.for_outcome(name) for name in ("clicks", "time"))
    shared = ["fold", "propensity", "uptake_0", "uptake_1", "compliance"]
    pd.testing.assert_frame_equal(first.scores_[shared], last.scores_[shared])
    assert "trunk" in first.history_
    assert not {"nuisance", "effect"} & {*last.history_}


def test_repeated_splits_are_shared_as_they_were_fitted():
    scores = fit({"one": Y["time"], "twin": Y["time"]}, QUICK | {"repeats": 3}).scores_
    np.testing.assert_array_equal(scores.loc["one", "propensity"], scores.loc["twin", "propensity"])


def test_the_table_adjusts_p_values_less_for_outcomes_that_go_together(model):
    table = model.outcome_table()
    assert table.loc["time", "value"] == model.for_outcome("time").ate().value
    assert (table["adjusted_p_value"] < 0.05).tolist() == [True, True, False]
    noise = np.random.default_rng(1).normal(size=(3000, 4))
    twins = fit(Y[["time"]].to_numpy() + 1e-3 * noise).outcome_table("late")
    np.testing.assert_allclose(twins["adjusted_p_value"], twins["p_value"], atol=0.03)


def test_for_independent_estimates_the_step_down_is_sidak_s():
    p_values = 2 * norm.sf([2.0, 2.6, 0.5, 9])
    expected = 1 - (1 - p_values) ** np.array([2, 3, 1, 4])
    np.testing.assert_allclose(step_down(p_values, np.eye(4)), expected, atol=0.004)


@pytest.mark.parametrize("way", [{"drop_missing": True}, {"missing_outcomes": "model"}])
def test_each_outcome_keeps_its_own_missing_rows(way):
    y = Y.assign(clicks=Y["clicks"].mask(Y.index % 3 == 0))
    model = fit(y, QUICK | way)
    for name in ("clicks", "time"):
        alone, own = fit(y[name], QUICK | way), model.for_outcome(name)
        assert len(own.scores_) == len(alone.scores_)
        assert own.late().value == pytest.approx(alone.late().value, abs=alone.late().stderr / 2)
    assert "clicks" in str(model.summary())
    with pytest.raises(InputError, match="The outcome 'clicks' is missing"):
        fit(y)


def test_several_outcomes_are_saved_and_pickled_whole(model, tmp_path):
    for _ in range(2):
        model.save(tmp_path / "model", overwrite=True, rows=True)
    for twin in (IVDL.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.summary() == model.summary()
        np.testing.assert_array_equal(twin.effect(X[:9]), model.effect(X[:9]))
        pd.testing.assert_frame_equal(twin.ate_by("x0", 2), model.ate_by("x0", 2))
        pd.testing.assert_frame_equal(twin.outcome_table(), model.outcome_table())


def test_a_question_for_one_outcome_names_the_way_to_ask_it(model):
    for question in ("ate", "late", "compliers", "policy", "calibration", "subgroup_tree", "refit"):
        with pytest.raises(InputError, match="to for_outcome"):
            getattr(model, question)()
    with pytest.raises(InputError, match="no outcome 'click'"):
        model.for_outcome("click")
    assert model.compare().index.names == ["outcome", "estimate"]


@pytest.mark.slow
def test_several_outcomes_go_with_arms_on_a_general_instrument():
    data = draw("three_arm_trial", 0, 1500)[0]
    roles = {"treatment": data.treatment, "instrument": data.instrument}
    model = IVDL(instrument_type="general", treatment_type="arms", **QUICK)
    model.fit(data.X, {"one": data.y, "less": -2 * data.y}, **roles)
    assert model.effect(data.X).shape == (1500, 2, 2)
    table = model.outcome_table()
    gaps = (table.loc["less", "value"] + 2 * table.loc["one", "value"]).abs()
    assert (gaps < table.loc["less", "stderr"]).all()


def test_several_outcomes_go_with_fixed_effects():
    data = rollout(np.random.default_rng(0), 300)
    model = IVDL(**QUICK).fit(**data.roles | {"y": {"one": data.y, "less": 5 - 2 * data.y}})
    one, less = model.outcome_table("late").to_dict("records")
    assert less["value"] == pytest.approx(-2 * one["value"], abs=less["stderr"] / 4)


@pytest.mark.parametrize("stream", [False, True])
def test_both_commands_take_a_list_of_outcomes(tmp_path, stream):
    frame = people().assign(**{"=paid": lambda rows: np.exp(rows["wage"]).mask(rows.index < 50)})
    outcomes = ["wage", {"column": "=paid", "log": True}]
    keys = {"outcome": outcomes, "stream": stream, "drop_missing": True, "id": "person"}
    run = trained(write_study(tmp_path, frame, **keys))
    found = summary_of(run)["outcomes"]
    assert [own["n_rows"] for own in found.values()] == [1001, 951]
    assert run_predict(run, tmp_path / "study.csv", tmp_path / "new.csv") == 0
    for effects in (effects_of(run), pd.read_csv(tmp_path / "new.csv")):
        for name in ("effect_wage", "effect_log =paid"):
            assert np.abs(effects[name] - 1 - frame["age"]).mean() < 0.2
    assert "Adjusted p" in (run / "report.html").read_text("utf-8")
    assert run_train(run / "config.yaml", "--print_config") == 0


def test_the_command_refuses_a_time_and_an_event_as_two_outcomes(tmp_path, capsys):
    frame = people().assign(days=np.arange(1, 1002), died=np.arange(1001) % 2)
    config = write_study(tmp_path, frame, outcome=["days", "died"])
    assert "look like a time" in refusal(run_train(config), capsys)
