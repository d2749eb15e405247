"""Censored and missing outcomes, against enumerations, complete data and a real trial."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from command_runs import PROJECT, refusal, run_train, summary_of, trained, write_study

from benchmarks import general_designs
from benchmarks.cutoff_designs import scholarship
from benchmarks.outcome_designs import drop_out, no_answer
from benchmarks.panel_designs import movers
from ivdl_torch import IVDL, InputError
from ivdl_torch.censoring import completed, expected_later, still_followed
from ivdl_torch.commands import source

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

ACTG = PROJECT.parent / "shared" / "data" / "actg175.txt"
QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 30}, "random_state": 0}
TIMED, GAPS = QUICK | {"horizon": 5}, QUICK | {"missing_outcomes": "model"}


def draw(design=drop_out, n_rows=3000, **options):
    return design(np.random.default_rng(0), n_rows, **options)


def assert_near(estimate, truth):
    assert estimate.value == pytest.approx(truth, abs=3 * estimate.stderr)


def first_hits(hazard):
    """The chance that each step is the first with a hit, and last that none is."""
    return np.append(hazard, 1) * np.cumprod([1, *(1 - np.array(hazard))])


@pytest.mark.parametrize("values", [[0, 1, 2.5, 4, 4], [0, 0, 0, 0, 1]], ids=["mean", "chance"])
@pytest.mark.parametrize("wrong", ["censoring", "event", "both"])
def test_by_enumeration_a_censored_outcome_is_unbiased_if_either_hazard_is_right(values, wrong):
    true = {"censoring": [0.1, 0.3, 0.2, 0.0], "event": [0.05, 0.2, 0.4, 0.3]}
    used = {k: [0.4, 0.1, 0.5, 0.6 * v[3]] if wrong in (k, "both") else v for k, v in true.items()}
    time, leaves = torch.tensor(list(product(range(5), repeat=2))).T
    chances = first_hits(true["event"])[time] * first_hits(true["censoring"])[leaves]
    last = torch.minimum(time, leaves).clamp(max=3)
    censoring, hazard = (torch.tensor([each] * 25, dtype=torch.float64) for each in used.values())
    outcomes = torch.tensor(values, dtype=torch.float64)
    seen = outcomes[time].where((time <= leaves) | (leaves >= 3), torch.nan)
    models = still_followed(censoring, 0), expected_later(hazard, outcomes, values[-1])
    mean = chances @ completed(seen, last, time == last, *models).numpy()
    assert (abs(mean - first_hits(true["event"]) @ values) < 1e-12) == (wrong != "both")


@pytest.mark.parametrize(("chance", "mean"), [(0.7, 9.0), (0.2, 2.6), (0.2, 9.0)])
def test_by_enumeration_a_missing_outcome_is_unbiased_if_either_model_is_right(chance, mean):
    outcome, is_seen = torch.tensor([1.0, 1, 5, 5]), torch.tensor([0, 1, 0, 1])
    chances = np.outer([0.6, 0.4], [0.3, 0.7]).ravel()
    models = torch.full((4, 2), chance), torch.full((4, 2), mean)
    found = completed(outcome, is_seen, is_seen < 0, *models)
    np.testing.assert_allclose(found, mean + is_seen * (outcome - mean) / chance, atol=1e-5)
    assert (abs(chances @ found.numpy() - 2.6) < 1e-5) == ((chance, mean) != (0.2, 9.0))


@pytest.mark.parametrize("survival", ["restricted_mean", "probability"])
def test_without_censoring_the_numbers_are_those_of_a_plain_fit(survival):
    roles = draw().roles | {"event": np.ones(3000, bool)}
    timed = IVDL(**TIMED, survival=survival).fit(**roles)
    y = roles["y"].clip(max=5) if survival == "restricted_mean" else roles["y"] > 5
    plain = IVDL(**QUICK).fit(**roles | {"y": y, "event": None})
    pd.testing.assert_frame_equal(timed.compare(), plain.compare())
    np.testing.assert_array_equal(timed.effect(roles["X"]), plain.effect(roles["X"]))


def test_without_gaps_the_numbers_are_those_of_a_plain_fit():
    data = draw(no_answer)
    roles = data.roles | {"y": data.complete}
    assert IVDL(**GAPS).fit(**roles).summary() == IVDL(**QUICK).fit(**roles).summary()


@pytest.mark.parametrize("months", [False, True])
@pytest.mark.slow
def test_uneven_censoring_leaves_the_ate_and_the_curves_of_the_complete_times(months):
    data = draw(n_rows=15_000, months=months)
    model = IVDL(**TIMED).fit(**data.roles)
    plain = IVDL(**QUICK).fit(**data.roles | {"y": data.complete, "event": None})
    naive = IVDL(**QUICK).fit(**data.roles | {"y": data.roles["y"].clip(max=5), "event": None})
    assert model.ate().value == pytest.approx(plain.ate().value, abs=1.5 * plain.ate().stderr)
    assert naive.ate().value < plain.ate().value - 0.3
    point = model.summary().to_dict()["incomplete"]["curves"][4]
    alive = IVDL(**QUICK).fit(**data.roles | {"y": data.complete > 2.5, "event": None}).compliers()
    for key in ("treated", "untreated"):
        assert point[key]["value"] == pytest.approx(getattr(alive, key).value, abs=0.02)


def test_modelling_missing_outcomes_mends_what_dropping_them_biases():
    roles = draw(no_answer, 10_000).roles
    assert_near(IVDL(**GAPS).fit(**roles).ate(), 1)
    assert IVDL(**QUICK, drop_missing=True).fit(**roles).ate().value < 0.8


def test_a_few_large_strata_do_not_give_away_a_row_s_own_outcome():
    assert_near(
        IVDL(**GAPS).fit(**draw(no_answer, 6000).roles, strata=np.arange(6000) % 2).ate(), 1
    )


@pytest.mark.slow
def test_missing_outcomes_go_with_arms():
    data = general_designs.draw("three_arm_trial", 0, 1500)[0]
    roles = {"X": data.X, "treatment": data.treatment, "instrument": data.instrument}
    model = IVDL(**GAPS, instrument_type="general", treatment_type="arms")
    whole = model.fit(**roles, y=data.y).ate(1).value
    assert_near(model.fit(**roles, y=np.where(data.X[:, 0] > 0.8, np.nan, data.y)).ate(1), whole)


def test_at_a_cutoff_gaps_are_modelled_and_no_plot_shows_their_stand_ins():
    data = scholarship(np.random.default_rng(0), 20_000)
    y = np.where(np.arange(20_000) % 2, np.nan, data.y)
    model = IVDL(**GAPS).fit(data.X, y, treatment=data.treatment, running=data.running, cutoff=0)
    assert_near(model.late(), data.late)
    assert not model.summary().to_dict()["cutoff"]["by_bandwidth"]


def test_a_treatment_that_prolongs_life_has_a_risk_ratio_under_one():
    model = IVDL(**TIMED, survival="probability").fit(**draw(n_rows=8000).roles)
    found = model.compliers()
    assert found.risk_ratio.value == pytest.approx(
        (1 - found.treated.value) / (1 - found.untreated.value)
    )
    assert "for one fewer with the event" in " ".join(str(model.summary()).split())


def test_missing_outcomes_go_with_fixed_effects_and_are_saved(tmp_path):
    data, random = movers(np.random.default_rng(0), 1500), np.random.default_rng(1)
    y = np.where(random.random(len(data.y)) < 0.6 * (data.X[:, 0] > 0), np.nan, data.y)
    model = IVDL(**GAPS).fit(**data.roles | {"y": y})
    assert_near(model.ate(), data.ate)
    model.save(tmp_path / "model", rows=True)
    assert IVDL.load(tmp_path / "model").refit(final="lasso").late().value == model.late().value


def test_a_censored_time_goes_with_strata_a_dose_and_a_general_instrument():
    data, random = draw(n_rows=8000), np.random.default_rng(1)
    changes = {"instrument": data.roles["instrument"] + 0.1 * random.normal(size=8000)}
    changes |= {"treatment": 2.0 * data.roles["treatment"], "strata": np.arange(8000) % 7}
    model = IVDL(**TIMED, instrument_type="general", treatment_type="dose")
    assert_near(model.fit(**data.roles | changes).ate(), data.effect.mean() / 2)
    with pytest.raises(InputError, match="does not apply to a dose"):
        model.compliers()


def test_a_structured_array_of_events_and_times_is_taken_as_both():
    roles = draw(n_rows=600).roles
    y = np.array([*zip(roles["event"], roles["y"], strict=True)], [("died", "?"), ("days", "f8")])
    packed = IVDL(**TIMED).fit(**roles | {"y": y, "event": None})
    assert packed.late().value == IVDL(**TIMED).fit(**roles).late().value
    assert "on days up to 5" in str(packed.summary())
    assert packed.summary().to_dict()["columns"]["event"] == "died"
    with pytest.raises(InputError, match="needs every row's outcome"):
        packed.quantile_effects()


MISTAKES = {
    "negative in 1 row": lambda r: {"y": np.append(-1, r["y"][1:])},
    "Next to no one reaches the horizon, 50": lambda r: {"settings": QUICK | {"horizon": 50}},
    "no events up to the horizon where the instrument is True": lambda r: {
        "event": r["event"] & ~r["instrument"]
    },
    "event and horizon together": lambda r: {"event": None},
    "neither 0 nor 1": lambda r: {"event": 1 + r["event"]},
    "look like a time and whether": lambda r: {
        "y": np.column_stack([r["y"], r["event"]]),
        "event": None,
        "settings": QUICK,
    },
    "missing_outcomes to 'model'": lambda r: {
        "y": np.append(np.nan, r["y"][1:]),
        "event": None,
        "settings": QUICK,
    },
    "missing or censored in every row": lambda r: {
        "y": np.nan * r["y"],
        "event": None,
        "settings": GAPS,
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_follow_up_that_cannot_give_an_effect_is_refused_with_the_reason(message):
    roles = draw(n_rows=600).roles
    roles |= MISTAKES[message](roles)
    with pytest.raises(InputError, match=message):
        IVDL(**roles.pop("settings", TIMED)).fit(**roles)


def test_rows_that_are_hardly_ever_seen_are_warned_of():
    data = draw(no_answer, 6000)
    y = np.where(data.roles["X"][:, 0] > 1, np.nan, data.complete)
    model = IVDL(**GAPS | {"network": {"steps": 100}}).fit(**data.roles | {"y": y})
    assert "under one chance in ten" in " ".join(model.summary().warnings)


@pytest.mark.slow
def test_the_command_streams_a_time_to_an_event_and_draws_the_curves(tmp_path, monkeypatch, capsys):
    roles = draw().roles
    frame = pd.DataFrame(
        {"age": roles["X"][:, 0], "wage": roles["y"], "offer": roles["instrument"]}
    )
    frame = frame.assign(
        trained=roles["treatment"], status=np.where(roles["event"], "dead", "lost")
    )
    monkeypatch.setattr(source, "piece_rows", lambda columns: 700)
    keys = {"covariates": ["age"], "event": {"column": "status", "value": "dead"}, "stream": True}
    run = trained(write_study(tmp_path, frame, model=TIMED, **keys))
    model = IVDL(**TIMED).fit(**roles | {"X": frame[["age"]]})
    assert summary_of(run)["late"]["value"] == pytest.approx(model.late().value, abs=0.01)
    assert 'id="survival"' in (run / "report.html").read_text("utf-8")
    config = write_study(tmp_path / "other", frame, model=TIMED, **keys | {"event": "stats"})
    capsys.readouterr()
    assert "The config names it in data.event" in refusal(run_train(config), capsys)


@pytest.mark.skipif(not ACTG.exists(), reason="The real trial's file is absent.")
@pytest.mark.parametrize(("survival", "wald"), [("probability", 0.244), ("restricted_mean", 139.6)])
def test_actg_175_agrees_with_its_kaplan_meier_curves(survival, wald):
    table = pd.read_csv(ACTG, sep=r"\s+").query("arms <= 1")
    model = IVDL(horizon=1000, survival=survival, final="linear", random_state=0).fit(
        table[["age", "wtkg", "karnof", "cd40", "symptom", "str2"]],
        table["days"],
        event=table["cens"],
        treatment=(table["arms"] == 1) & (table["offtrt"] == 0),
        instrument=table["arms"],
    )
    assert model.late().value == pytest.approx(wald, abs=model.late().stderr)
