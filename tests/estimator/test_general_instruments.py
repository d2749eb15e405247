"""Instruments that are numbers, several columns or many labels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fits import fit, study
from general_fits import QUICK, arguments, fit_study, fitted
from linearmodels.iv import IV2SLS

from benchmarks.general_designs import draw
from ivdl_torch import IVDL, InputError


def assert_near(estimate, truth, errors=3):
    assert abs(estimate.value - truth) < errors * estimate.stderr


@pytest.mark.slow
@pytest.mark.parametrize("design", ["three_instruments", "bending", "changing_sign"])
def test_the_index_finds_a_first_stage_that_no_line_shows(design):
    model, data, fresh = fitted(design)
    assert_near(model.ate(), data.effect.mean())
    assert model.late().strength > 500
    assert np.mean((model.effect(fresh.X) - fresh.effect) ** 2) < 0.6 * fresh.effect.var()


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", ["weak_judges", "weak_judges_in_courts", "weak_judges_in_strata"]
)
def test_many_weak_judges_bias_2sls_and_not_the_late(design):
    data = draw(design, 0)[0]
    # A far stronger confounder, so that any leak of a row's own treatment would show in one fit.
    random = np.random.default_rng(1)
    hidden, noise = random.normal(size=(2, len(data.y)))
    dose = hidden + 0.25 * random.normal(size=200)[data.instrument.codes]
    data = replace(data, y=dose + 3 * hidden + noise, treatment=dose, treatment_type="dose")
    model = fit_study(data, final="linear")
    assert (model.summary().to_dict()["strata"] is None) == (design == "weak_judges")
    two_stage = model.compare().loc["2sls"]
    assert two_stage.value - 1 > 6 * two_stage.stderr
    assert_near(model.late(), 1, errors=2.5)
    assert abs(model.late().value - 1) < (two_stage.value - 1) * 0.75


def test_a_rows_own_treatment_never_reaches_its_push():
    data = draw("weak_judges", 0, 2000)[0]
    flipped = data.treatment.copy()
    flipped[7] = 1 - flipped[7]
    first, second = (
        fit_study(data, {"X": None, "treatment": a}).scores_ for a in (data.treatment, flipped)
    )
    moved = (first.tilt - second.tilt).abs()
    same_judge = np.flatnonzero(data.instrument.codes == data.instrument.codes[7])
    assert moved[7] < 0.01 < 0.2 < moved[same_judge].max()


def test_clustering_on_the_judge_still_lets_a_judges_cases_teach_one_another():
    data = draw("weak_judges", 0)[0]
    model = fit_study(data, {"X": None, "groups": data.instrument.codes}, repeats=None)
    assert model.late().strength > 10
    assert (model.scores_.mutuality > 1).all()


def test_clusters_that_are_also_given_as_indicators_become_strata():
    data = draw("weak_judges_in_courts", 0, 1000)[0]
    court = data.X["court"]
    changes = {"X": None, "controls": court, "groups": court, "instrument": data.X["x1"]}
    assert fit_study(data, changes).summary().to_dict()["strata"]["count"] == 50


def test_a_general_instrument_with_two_values_is_the_binary_one():
    data, known = study(300)
    binary, general = (
        fit(data, known, final="linear", instrument_type=k) for k in ("binary", "general")
    )
    assert general.summary() == binary.summary()


def test_2sls_matches_linearmodels_on_numbers_and_labels_with_weights_and_clusters():
    data, random = draw("judges", 0, 1500)[0], np.random.default_rng(0)
    z = pd.DataFrame({"judge": data.instrument.codes % 30, "number": data.X[:, 9] + data.treatment})
    z, X = z.astype({"judge": str}), pd.DataFrame(data.X[:, :3]).add_prefix("x")
    weight, cluster = random.uniform(1, 3, 1500), random.integers(90, size=1500)
    changes = {"X": X, "instrument": z, "sample_weight": weight, "groups": cluster}
    ours = fit_study(data, changes, final="linear").compare()
    dummies = pd.get_dummies(z, drop_first=True, dtype=float)
    theirs = IV2SLS(data.y, X.assign(one=1), data.treatment, dummies, weights=weight).fit(
        cov_type="clustered", clusters=cluster, debiased=True
    )
    assert list(ours.index) == ["ols", "2sls", "late", "ate"]
    expected = [theirs.params["endog"], theirs.std_errors["endog"]]
    assert ours.loc["2sls", ["value", "stderr"]].tolist() == pytest.approx(expected, rel=1e-5)


def two_instruments(direct_effect):
    """Each moves other rows, whose effects differ, so their LATEs differ though both are valid."""
    x, first, second, hidden, noise = np.random.default_rng(0).normal(size=(5, 3000))
    dose = np.where(x > 0, 1, 0.4) * first + np.where(x > 0, 0.4, 1) * second + hidden
    y = (1 + x) * dose + direct_effect * second + hidden + noise
    data = {
        "X": x,
        "y": y,
        "treatment": dose,
        "instrument": pd.DataFrame({"p": first, "q": second}),
    }
    return fit(data, **QUICK, instrument_type="general", treatment_type="dose")


@pytest.mark.slow
def test_the_overidentification_test_passes_valid_instruments_and_rejects_a_direct_effect():
    valid, invalid = (two_instruments(size).overidentification_test() for size in (0, 0.4))
    assert valid.p_value > 0.05 > 1e-4 > invalid.p_value
    assert valid.estimates["value"].tolist() == pytest.approx([1, 1], abs=0.15)
    assert invalid.estimates.loc["q", "lower"] > 1.3


def test_a_known_direct_effect_of_a_number_is_taken_out():
    z, hidden, noise = np.random.default_rng(0).normal(size=(3, 2000))
    dose = z + hidden
    data = {"X": None, "y": 2 * dose + 0.5 * z + hidden + noise, "treatment": dose}
    late = fit(
        data | {"instrument": 100 * z}, instrument_type="general", treatment_type="dose"
    ).late()
    lower, upper = late.interval(direct_effect=0.005)
    assert lower < 2 < upper < late.interval()[0]


@pytest.mark.slow
def test_the_summary_says_how_each_column_was_read_and_how_it_moves_the_treatment():
    summary = fitted("bending")[0].summary()
    assert "instrument as a number" in str(summary)
    means = [point["value"] for point in summary.to_dict()["first_stage"]["instrument"]["points"]]
    assert max(means[0], means[-1]) < -0.1 < 0.1 < min(means[2:4])


def test_the_referees_tools_work_or_say_why_not():
    model = fitted("three_instruments")[0]
    compliers = model.compliers()
    gap = compliers.treated.value - compliers.untreated.value
    assert gap == pytest.approx(model.late().value)
    assert model.validity_test().p_value > 0.05
    assert model.projection("x3").loc["x3", "value"] == pytest.approx(0.5, abs=0.25)
    with pytest.raises(InputError, match="instrument with two values"):
        model.bounds()
    with pytest.raises(InputError, match="one number"):
        model.late().interval(direct_effect=0.1)
    assert fitted("bending")[0].overidentification_test().p_value > 0.01


def test_an_instrument_that_moves_no_one_is_called_weak():
    data = draw("weak_judges", 0, 1000)[0]
    z = np.random.default_rng(1).normal(size=(1000, 5))
    assert "weak" in fit_study(data, {"instrument": z}, final="linear").summary().warnings[0]


def test_fifty_rows_are_enough():
    z, x, hidden, noise = np.random.default_rng(0).normal(size=(4, 50))
    dose = 2 * z + hidden
    data = {"X": x, "y": dose + x + hidden + noise, "treatment": dose, "instrument": z}
    late = fit(data, **QUICK, instrument_type="general", treatment_type="dose").late()
    assert_near(late, 1)
    assert late.stderr < 0.25


def test_a_row_that_lacks_all_of_several_instruments_is_dropped_on_request():
    data = arguments(draw("three_instruments", 0, 300)[0]) | {"X": None}
    data["instrument"][:3], data["instrument"][3:5, 1] = np.nan, [np.inf, np.nan]
    with pytest.raises(InputError, match="missing or infinite in 4 rows"):
        fit(data, instrument_type="general")
    model = fit(data, **QUICK, instrument_type="general", drop_missing=True)
    assert model.summary().to_dict()["n_dropped"] == 4


JUDGES = draw("judges", 0, 4000)[0]
COURT = pd.Categorical(JUDGES.X[:, 0])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"instrument": JUDGES.instrument.codes}, "look like ids: the treatment jumps"),
        ({"instrument": pd.Series(np.arange(4000) % 50, name="judge_id")}, "its name says so"),
        ({"instrument": np.arange(4000).astype(str)}, "a label for each row"),
        ({"instrument": JUDGES.X[:, 1] - 2 * JUDGES.X[:, 2]}, "determined by the covariates"),
        ({"instrument": np.tanh(JUDGES.X[:, 1])}, "determined by the covariates"),
        ({"instrument": COURT, "X": pd.DataFrame({"c": COURT})}, "determined by the covariates"),
        ({"instrument": COURT, "X": None, "strata": COURT}, "drawn for whole strata"),
        ({"instrument": np.column_stack([JUDGES.y % 1, 0 * JUDGES.y])}, "is constant"),
        ({"instrument_propensity": 0.5}, "needs a binary instrument"),
    ],
)
def test_an_instrument_that_cannot_serve_is_refused_with_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        fit_study(JUDGES, changes)


def test_whole_numbers_that_move_the_treatment_smoothly_are_not_taken_for_ids():
    distance, hidden = np.random.default_rng(0).integers(40, size=(2, 2000))
    data = {"X": None, "y": hidden, "treatment": hidden < distance, "instrument": distance}
    assert_near(fit(data, **QUICK, instrument_type="general").late(), 0)


@pytest.mark.parametrize(
    ("changes", "setting"),
    [
        ({}, "instrument_type to general"),
        ({"instrument": JUDGES.X[:, :2] > 0}, "instrument_type to general"),
        ({"instrument": JUDGES.y > 0, "treatment": COURT}, "treatment_type to dose"),
    ],
)
def test_the_types_are_never_guessed(changes, setting):
    with pytest.raises(InputError, match=setting):
        IVDL().fit(**arguments(JUDGES) | changes)


@pytest.mark.slow
@pytest.mark.parametrize("role", ["controls", "strata"])
def test_small_sites_that_the_instrument_moves_far_more_do_not_count_more_in_the_ate(role):
    random = np.random.default_rng(0)
    site, (z, hidden, noise) = random.integers(40, size=4000), random.normal(size=(3, 4000))
    dose = np.where(site < 20, 0.5, 1.5) * z + 0.5 * hidden
    y = np.where(site < 20, 3, 1) * dose + 0.5 * hidden + 0.3 * noise
    data = {"X": None, "y": y, "treatment": dose, "instrument": z, role: pd.Categorical(site)}
    model = fit(data, **QUICK, instrument_type="general", treatment_type="dose")
    assert model.ate_by(site < 20)["value"].tolist() == pytest.approx([1, 3], abs=0.2)


def test_indicators_of_one_valid_instrument_pass_the_overidentification_test():
    random = np.random.default_rng(3)
    quarter, (hidden, noise) = random.integers(4, size=2000), random.normal(size=(2, 2000))
    chose, z = 1 * (quarter + hidden > 1.5), pd.get_dummies(quarter, drop_first=True)
    data = {"X": None, "y": chose + hidden + noise, "treatment": chose, "instrument": z}
    model = fit(data, instrument_type="general", repeats=1, folds=2, network={"steps": 10})
    estimates = model.overidentification_test().estimates
    assert ((estimates["value"] - 1).abs() < 3 * estimates["stderr"]).all()


def test_a_persons_rows_never_teach_one_another_when_judges_are_the_first_clusters():
    random, person = np.random.default_rng(0), np.arange(4000) // 4
    judge, hidden = random.integers(100, size=1000)[person], random.normal(size=1000)[person]
    data = {"X": None, "y": hidden, "treatment": hidden > 0, "instrument": pd.Categorical(judge)}
    model = fit(data | {"groups": np.c_[judge, person]}, **QUICK, instrument_type="general")
    assert model.late().strength < 10  # The judges do nothing.


def test_a_number_that_whole_clusters_share_draws_a_warning_without_groups():
    random = np.random.default_rng(0)
    state, hidden = random.integers(40, size=2000), random.normal(size=2000)
    z, shock = random.normal(size=(2, 40))[:, state]
    data = {"X": None, "y": shock + hidden, "treatment": z + shock + hidden > 0, "instrument": z}
    coin = random.integers(2, size=2000)
    within = {"instrument": z + coin, "treatment": z + coin + shock + hidden > 0, "strata": state}
    for changes, warns in (({}, True), ({"groups": state}, False), (within, False)):
        model = fit(data | changes, **QUICK, instrument_type="general")
        assert ("set for whole clusters" in str(model.summary().warnings)) == warns
