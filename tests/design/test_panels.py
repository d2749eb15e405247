"""Fixed effects, against 2SLS with indicators, true effects and a real study."""

import pickle

import numpy as np
import pandas as pd
import pytest
from command_runs import PROJECT, effects_of, refusal, run_train, summary_of, trained, write_study
from linearmodels import IV2SLS
from torch import nn

from benchmarks.panel_designs import grid, movers, prices, rollout, targeted
from benchmarks.panels import interacted_2sls
from ivdl_torch import IVDL, InputError, IVDLWarning, levels
from ivdl_torch.commands import source

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

CIGARETTES = PROJECT.parent / "shared" / "data" / "cigarettes.csv"
QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 10}, "random_state": 0}


def draw(design=rollout, units=300):
    return design(np.random.default_rng(0), units)


def fit(data, settings=QUICK, **roles):
    return IVDL(**data.types | settings).fit(**data.roles | roles)


def with_indicators(data, X=None, weight=None, **errors):
    marks = pd.get_dummies(data.absorb.astype(str), drop_first=True, dtype=float)
    others = np.column_stack([np.ones(len(marks)), marks, *([] if X is None else X.T)])
    found = IV2SLS(data.y, others, 1.0 * data.treatment, 1.0 * data.instrument, weights=weight)
    found = found.fit(debiased=True, **errors)
    return found.params.iloc[-1], found.std_errors.iloc[-1]


def without_singletons(data):
    while (is_alone := data.absorb.apply(lambda c: ~c.duplicated(keep=False)).any(axis=1)).any():
        data = type(data)(*(each[~is_alone.to_numpy()] for each in data[:-1]), data.ate)
    return data


def assert_near(estimate, truth):
    assert estimate.value == pytest.approx(truth, abs=3 * estimate.stderr)


@pytest.fixture(scope="module")
def fitted():
    data = draw(units=1500)
    return data, fit(data, {"random_state": 0, "network": {"steps": 100}})


@pytest.mark.parametrize(("design", "units"), [(prices, 20), (movers, 300)])
def test_2sls_is_that_with_indicators_for_two_sets_and_for_three(design, units):
    data = draw(design, units)
    weight = 1 + data.X[:, 0] ** 2
    found = fit(data, groups=None, sample_weight=weight).compare().loc["2sls"]
    kept = without_singletons(data)
    expected = with_indicators(kept, kept.X, 1 + kept.X[:, 0] ** 2, cov_type="robust")
    assert found[["value", "stderr"]].tolist() == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(("design", "units"), [(rollout, 200), (prices, 30), (movers, 300)])
def test_without_covariates_the_late_is_2sls(design, units):
    model = fit(draw(design, units), X=None)
    linear = model.compare().loc["2sls"]
    assert model.late().value == pytest.approx(linear["value"], abs=1e-4)
    assert model.late().stderr == pytest.approx(linear["stderr"], rel=0.05)
    assert model.ate().value == pytest.approx(linear["value"], abs=1e-3)


def test_the_effects_of_a_rollout_beat_interacted_2sls(fitted):
    data, model = fitted
    ours, peer = (
        np.mean((e - data.effect) ** 2) for e in (model.effect(data.X), interacted_2sls(data))
    )
    assert ours < 0.6 * peer
    assert_near(model.ate(), data.effect.mean())
    assert model.calibration().p_value < 0.001
    assert not model.summary().warnings


@pytest.mark.slow
def test_groups_and_projections_are_right_where_the_groups_share_units():
    data = draw(movers, 4000)
    model, is_high = fit(data), data.X[:, 0] > 0
    truth = pd.Series(data.effect).groupby(is_high).mean().to_numpy()
    for table in (model.ate_by(is_high), model.late_by(is_high)):
        assert (abs(table["value"] - truth) < 3 * table["stderr"]).all()
    by_year = model.late_by("year")
    assert (abs(by_year["value"] - data.ate) < 3 * by_year["stderr"]).all()
    slope = model.projection("x0").loc["x0"]
    assert slope["value"] == pytest.approx(
        np.polyfit(data.X[:, 0], data.effect, 1)[0], abs=3 * slope["stderr"]
    )


def test_a_curve_of_a_control_that_moves_the_instrument_is_taken_out():
    data, random = draw(prices, 150), np.random.default_rng(1)
    control = random.normal(size=len(data.y))
    bend = control**2
    price = data.treatment + 0.7 * bend
    y = data.y + data.effect * 0.7 * bend + 2 * bend
    roles = {"y": y, "treatment": price, "instrument": data.instrument + bend}
    model = fit(data, controls=control[:, None], **roles)
    assert model.compare().loc["2sls", "value"] > data.ate + 1
    assert_near(model.ate(), data.ate)


@pytest.mark.parametrize("kind", ["labels", "columns"])
@pytest.mark.slow
def test_labels_and_several_columns_are_instruments_too(kind):
    data = draw(prices, 150)
    luck = data.instrument - data.X[:, 2]
    given = {
        "labels": pd.cut(data.instrument, [-np.inf, -1, 0, 1, np.inf], labels=list("abcd")),
        "columns": np.column_stack([data.instrument, np.sin(luck)]),
    }
    model = fit(data, instrument=given[kind])
    assert_near(model.late(), data.ate)
    assert model.late().stderr < 0.1


def test_an_offer_that_follows_the_gain_gives_the_ate_and_effects_of_everyone():
    data = draw(targeted, 3000)
    model = fit(data)
    assert model.compare().loc["2sls", "value"] > 1.15
    assert_near(model.ate(), 1)
    assert np.mean((model.effect(data.X) - data.effect) ** 2) < 0.05


def test_units_of_a_kind_that_never_gets_the_offer_leave_the_ate_unidentified():
    data = draw(targeted, 3000)
    kept = data.X[:, 0] > 0
    model = fit(data, instrument=data.instrument & kept, treatment=data.treatment & kept)
    assert any(each.startswith("The ATE is not identified") for each in model.summary().warnings)


def test_periods_and_cohorts_that_the_offer_never_reaches_have_no_estimate():
    data = draw(targeted, 1000)
    model, is_offered = fit(data), data.instrument[3::4].repeat(4)
    with pytest.warns(IVDLWarning, match="weak in 2 of 4 groups"):
        assert model.ate_by("period")["value"].isna().tolist() == [True, True, False, False]
    assert model.late_by(is_offered)["value"].isna().tolist() == [True, False]


def test_a_category_within_the_units_costs_no_degrees_of_freedom():
    data = draw(units=300)
    village = pd.DataFrame({"village": pd.Categorical(data.absorb["unit"] // 3)})
    plain, more = (fit(data, X=None, controls=each).compare() for each in (None, village))
    assert more.loc["2sls", "stderr"] == pytest.approx(plain.loc["2sls", "stderr"], rel=1e-5)


@pytest.mark.parametrize("form", ["%b %Y", "week %m/%Y"])
def test_periods_in_words_are_put_in_order(form):
    data = draw(units=100)
    months = pd.date_range("2020-08", periods=10, freq="MS").strftime(form)
    absorb = [data.absorb["unit"].to_numpy(), months[data.absorb["period"]].to_numpy()]
    assert fit(data, X=None, absorb=absorb).summary().to_dict()["fixed_effects"]["rollout"]


def test_a_series_and_an_array_are_absorbed_by_position():
    data = draw(units=100)
    unit = data.absorb["unit"].set_axis(np.random.default_rng(0).permutation(1000))
    mixed = fit(data, X=None, groups=None, absorb=[unit, data.absorb["period"].to_numpy()])
    assert mixed.late().value == fit(data, X=None, groups=None).late().value


def test_singletons_are_counted_and_change_nothing():
    data = draw(movers, 400)
    kept = without_singletons(data)
    whole, cut = fit(data, X=None), fit(kept, X=None)
    assert whole.summary().to_dict()["fixed_effects"]["singletons"] == len(data.y) - len(kept.y) > 0
    assert whole.late().value == pytest.approx(cut.late().value, abs=1e-4)
    assert whole.late().stderr == pytest.approx(cut.late().stderr, rel=1e-3)


def test_counts_give_what_repeated_rows_give():
    data = draw(movers, 300)
    counts = np.random.default_rng(1).integers(3, size=len(data.y))
    places = np.arange(len(counts)).repeat(counts)
    absorb = data.absorb.iloc[places].reset_index(drop=True)
    repeated = type(data)(*(each[places] for each in data[:4]), absorb, None, None)
    counted, plain = fit(data, X=None, frequency_weight=counts), fit(repeated, X=None)
    assert counted.late().value == pytest.approx(plain.late().value, abs=1e-4)
    assert counted.late().stderr == pytest.approx(plain.late().stderr, rel=0.01)


def test_a_panel_s_model_is_saved_pickled_and_refitted(fitted, tmp_path):
    data, model = fitted
    model.save(tmp_path / "model", rows=True)
    for twin in (IVDL.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.summary() == model.summary()
        np.testing.assert_array_equal(twin.effect(data.X[:9]), model.effect(data.X[:9]))
        pd.testing.assert_frame_equal(twin.ate_by("x1", bins=2), model.ate_by("x1", bins=2))
        assert twin.refit(final="linear").late().value == pytest.approx(model.late().value)


@pytest.mark.slow
def test_held_out_rows_prefer_the_model_to_a_constant(fitted):
    fresh = rollout(np.random.default_rng(1), 1000)
    flat = fit(fitted[0], X=fitted[0].X[:, 4:])
    assert fitted[1].score(**fresh.roles) > flat.score(**fresh.roles | {"X": fresh.X[:, 4:]})


def growing_effects(before=0.0):
    """The treatment is the offer, and its effect is 1 more in each period since that came."""
    unit, period, absorb = grid(400, 8)
    random = np.random.default_rng(0)
    start = random.choice([2, 4, 6, 99], 400)[unit]
    time, offer = period - start, period >= start
    y = offer * (1 + time) + random.normal(size=400)[unit] + period**2 / 9
    y += before * (time == -1) + random.normal(size=len(y))
    roles = {"treatment": offer, "instrument": offer.copy(), "absorb": absorb, "groups": unit}
    return IVDL(**QUICK).fit(None, y, **roles).summary(), (1 + time)[offer].mean()


def test_the_event_study_finds_effects_that_grow_and_warns_that_two_ways_mislead():
    summary, mean = growing_effects()
    found = summary.to_dict()["fixed_effects"]["rollout"]
    for point in found["points"]:
        form = point["reduced_form"]
        assert form["value"] == pytest.approx(max(1 + point["time"], 0), abs=3.5 * form["stderr"])
    assert found["late"]["value"] == pytest.approx(mean, abs=3 * found["late"]["stderr"])
    [warning] = summary.warnings
    assert "changes with the time since adoption" in warning


def test_a_change_before_adoption_is_warned_of():
    assert "trends were not parallel" in growing_effects(before=0.6)[0].warnings[0]


def counties():
    county, week, _ = grid(60, 25)
    random = np.random.default_rng(0)
    level, (luck, hidden, noise) = random.normal(size=60)[county], random.normal(size=(3, 1500))
    z = level + luck
    dose = z + level + hidden
    roles = {"treatment": dose, "instrument": z, "y": dose + 3 * level + hidden + noise}
    roles |= {"strata": pd.DataFrame({"state": county // 6, "week": week}), "groups": county}
    types = {"instrument_type": "general", "treatment_type": "dose"}
    return types, roles | {"controls": pd.DataFrame({"county": county.astype(str)})}


def farms():
    farm, wave, _ = grid(700, 2)
    random = np.random.default_rng(0)
    offer, hidden = (farm % 2 == 0) & (wave == 1), random.normal(size=1400)
    taken = hidden + 2 * offer > 1.2
    y = taken + wave + random.normal(size=700)[farm] + hidden / 2
    roles = {"treatment": taken, "instrument": offer, "y": y, "strata": farm}
    return {}, roles | {"controls": pd.DataFrame({"wave": wave})}


def regions():
    region, year, _ = grid(120, 12)
    random = np.random.default_rng(0)
    national, (hidden, noise) = random.normal(size=12)[year], random.normal(size=(2, 1440))
    z = random.random(120)[region] * national
    dose = 3 * z + hidden + national
    y = dose - 2 * national + random.normal(size=120)[region] + hidden + noise
    roles = {"treatment": dose, "instrument": z, "y": y, "strata": region}
    types = {"instrument_type": "general", "treatment_type": "dose"}
    return types, roles | {"controls": pd.DataFrame({"year": year})}


@pytest.mark.parametrize("panel", [counties, farms, regions])
def test_a_panel_given_as_strata_and_a_control_is_absorbed_or_warned_of(panel):
    types, roles = panel()
    model = IVDL(**QUICK | types).fit(None, **roles)
    assert_near(model.late(), 1)
    assert_near(model.ate(), 1)
    assert model.ate().stderr < 1.3 * model.compare().loc["2sls", "stderr"]
    assert "as absorb to say so" in model.summary().warnings[0]
    told = IVDL(**QUICK | types, find_strata=False).fit(None, **roles).summary()
    assert "as absorb, in place of strata" in " ".join(told.warnings)
    assert told.to_dict()["strata"]


def test_a_draw_within_each_unit_keeps_its_strata():
    types, roles = farms()
    first = np.random.default_rng(1).integers(2, size=700).repeat(2)
    roles["instrument"] = roles["controls"]["wave"].to_numpy() == first
    assert "fixed_effects" not in IVDL(**QUICK | types).fit(None, **roles).summary().to_dict()


MISTAKES = {
    "instrument is absorbed by the fixed effects of 'unit' and 'period'": lambda data: {
        "instrument": data.absorb["period"].to_numpy() > 4
    },
    "outcome is absorbed": lambda data: {"y": data.X[:, 0] ** 2},
    "absorb leaves 0 rows": lambda data: {"absorb": np.arange(len(data.y))},
    "give the columns as absorb": lambda data: {"absorb": None, "strata": data.absorb},
    "strata or absorb, not both": lambda data: {"strata": data.X[:, 0] > 0},
    "takes no instrument_propensity": lambda data: {"instrument_propensity": 0.5},
    "takes the columns themselves": lambda data: {"absorb": ["unit", "period"]},
    "absorbed column 'period' is missing": lambda data: {
        "absorb": data.absorb.assign(period=data.absorb["period"].replace(3, np.nan))
    },
    "needs the method rdl1 or rdl2": lambda data: {"settings": QUICK | {"method": "dl"}},
    "not arms": lambda data: {"settings": QUICK | {"treatment_type": "arms"}},
    "An encoder is trained only": lambda data: {"settings": {"encoder": nn.Linear(5, 2)}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_panel_that_cannot_give_an_effect_is_refused_with_the_reason(message):
    data = draw(units=60)
    with pytest.raises(InputError, match=message):
        fit(data, **MISTAKES[message](data))


def test_projections_that_do_not_converge_are_an_error(monkeypatch):
    def too_large(*_, **__):
        raise MemoryError

    monkeypatch.setattr(levels, "MOST_STEPS", 1)
    monkeypatch.setattr(levels, "splu", too_large)
    with pytest.raises(InputError, match="did not converge"):
        fit(draw(movers))


def test_questions_that_parallel_trends_cannot_answer_are_refused(fitted):
    for question in ("compliers", "quantile_effects", "bounds", "validity_test"):
        with pytest.raises(InputError, match="does not apply with fixed effects"):
            getattr(fitted[1], question)()


def config_of(folder, data, **keys):
    frame = pd.DataFrame({"age": data.X[:, 1], "wage": data.y, "<b>firm": data.absorb["unit"]})
    frame = frame.assign(offer=1 * data.instrument, trained=1 * data.treatment)
    frame["week"] = "week " + (data.absorb["period"] + 5).astype(str)
    roles = {"absorb": ["<b>firm", "week"], "cluster": "<b>firm", "covariates": ["age"]}
    return write_study(folder, frame, "study.csv", QUICK, None, **roles | keys)


@pytest.mark.slow
def test_the_command_streams_a_panel_and_reports_its_event_study(tmp_path, monkeypatch):
    data = draw()
    monkeypatch.setattr(source, "piece_rows", lambda columns: 700)
    run = trained(config_of(tmp_path, data, stream=True))
    model, summary = fit(data, X=data.X[:, [1]]), summary_of(run)
    assert summary["comparison"]["2sls"]["value"] == pytest.approx(model.compare().value["2sls"])
    assert summary["late"]["value"] == pytest.approx(model.late().value, abs=0.02)
    assert summary["fixed_effects"]["rollout"]["period"] == "week"
    assert len(effects_of(run)) == len(data.y)
    page = (run / "report.html").read_text("utf-8")
    assert 'id="event_study"' in page
    assert "<b>firm" not in page


def test_the_command_names_a_missing_absorbed_column(tmp_path, capsys):
    config = config_of(tmp_path, draw(units=30), absorb=["wek"])
    assert "The config names it in data.absorb" in refusal(run_train(config), capsys)


@pytest.mark.skipif(not CIGARETTES.exists(), reason="The real study's file is absent.")
@pytest.mark.slow
def test_cigarettes_give_the_published_2sls_and_a_late_near_it():
    table = pd.read_csv(CIGARETTES)
    income = np.log(table["income"] / table["pop"] / table["cpi"]).to_frame("income")
    model = IVDL(instrument_type="general", treatment_type="dose", random_state=0).fit(
        income,
        np.log(table["packpc"]),
        treatment=np.log(table["avgprs"] / table["cpi"]),
        instrument=table["tax"] / table["cpi"],
        absorb=table[["state", "year"]],
        groups=table["state"],
    )
    linear = model.compare().loc["2sls"]
    assert linear["value"] == pytest.approx(-1.03873, abs=1e-5)
    small_sample = (48 / 47 * 527 / 515) ** 0.5  # The reference has no such correction.
    assert linear["stderr"] / small_sample == pytest.approx(0.084, abs=0.0005)
    assert model.late().value == pytest.approx(linear["value"], abs=1.5 * linear["stderr"])
    assert model.late().stderr < 2 * linear["stderr"]
