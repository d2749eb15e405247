"""Designs that have misled other software, each through the whole estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
from study_designs import draw

from ivdl_torch import IVDL
from ivdl_torch.errors import InputError, IVDLWarning


def fit(data, *expected, **changes):
    """A default fit, which must raise a warning for each expected pattern, or else none at all."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model = IVDL(random_state=0).fit(**data | changes)
    messages = [str(entry.message) for entry in raised if entry.category is IVDLWarning]
    assert messages == model.summary().warnings
    assert bool(messages) == bool(expected), messages
    for pattern in expected:
        assert pd.Series(messages).str.contains(pattern).any(), messages
    return model


def assert_near(estimate, truth, stderr):
    """The error is about as large as it should be, and the truth within three of it."""
    assert estimate.stderr == pytest.approx(stderr, rel=0.3)
    assert estimate.value == pytest.approx(truth, abs=3 * estimate.stderr)


def wald(data):
    arms = pd.DataFrame({"y": data["y"], "a": data["treatment"]}).groupby(data["instrument"]).mean()
    return arms.y.diff().iloc[1] / arms.a.diff().iloc[1]


@pytest.fixture(scope="module")
def base():
    data, _ = draw()
    return data, fit(data)


def test_the_base_design_gives_its_effects_and_finds_their_cause(base):
    _, model = base
    assert_near(model.ate(), 1, 0.04)
    assert_near(model.late(), 1, 0.04)
    assert model.summary().to_dict()["design"] == "two-sided noncompliance"
    assert model.calibration().p_value < 0.001
    assert model.importance().share["x0"] > 0.9
    table = model.projection()
    assert (abs(table.value - [1, 1, 0, 0, 0]) < 3 * table.stderr).all()
    assert model.subgroup_tree(depth=1).columns == model.policy_tree(1, depth=1).columns == ["x0"]
    assert_near(model.policy(cost=1).over_everyone, 0.25, 0.033)


def test_late_matches_doubleml_on_the_same_nuisance_values():
    import doubleml

    data, truth = draw(2000, propensity=lambda X: 0.5 + 0.3 * X.x1)
    # Wrong values, so that the two agree by their formulas and not by both being near the truth.
    values = truth.drop(columns="effect") + np.random.default_rng(1).uniform(0, 0.1, (2000, 5))
    late = fit(data, nuisance_values=values).late()
    names = {"propensity": "m", "outcome_0": "g0", "outcome_1": "g1"}
    names |= {"uptake_0": "r0", "uptake_1": "r1"}
    peer = doubleml.DoubleMLIIVM(
        doubleml.DoubleMLData.from_arrays(*map(np.asarray, data.values())),
        doubleml.utils.DMLDummyRegressor(),
        doubleml.utils.DMLDummyClassifier(),
        doubleml.utils.DMLDummyClassifier(),
    )
    given = {f"ml_{short}": values[[name]].to_numpy() for name, short in names.items()}
    peer.fit(external_predictions={"d": given})
    assert (late.value, late.stderr) == pytest.approx((peer.coef[0], peer.se[0]), rel=1e-5)
    # DoubleML does not centre the score in this test's variance, which differs by order 1/n.
    assert late.robust_set()[0] == pytest.approx(peer.robust_confset()[0], rel=1e-3)


@pytest.mark.slow
def test_an_instrument_that_depends_on_a_covariate_is_adjusted_for():
    data, _ = draw(propensity=lambda X: 0.5 + 0.35 * X.x1)
    model = fit(data)
    assert wald(data) == pytest.approx(1.95, abs=0.15)
    assert_near(model.ate(), 1, 0.04)
    assert_near(model.late(), 1, 0.04)


@pytest.mark.slow
def test_a_weak_instrument_warns_and_has_a_robust_set():
    late = fit(draw(2000, compliance=0.01)[0], r"instrument is weak.*F = \d\.\d").late()
    assert any(lower <= 1 <= upper for lower, upper in late.robust_set())
    assert np.ptp(late.robust_set()) > 20


@pytest.mark.slow
def test_rows_that_the_instrument_misses_are_flagged_and_do_no_harm():
    data, truth = draw(compliance=lambda X: 0.5 * (X.x0 >= 0))
    model = fit(data, r"ATE is not identified.* \d\d\.\d% of rows")
    missed, effect = data["X"].x0 < 0, model.effect(data["X"])
    assert np.isfinite(effect).all()
    assert np.mean((effect - truth.effect)[~missed] ** 2) < 0.03
    flagged = model.scores_.compliance_floored
    assert flagged[data["X"].x0 < -0.2].mean() > 0.9  # the learnt δ blurs the edge at 0
    assert flagged[~missed].mean() < 0.05
    assert_near(model.late(), 1.5, 0.075)


@pytest.mark.slow
def test_ate_and_late_each_keep_their_own_meaning():
    data, _ = draw(compliance=lambda X: np.where(X.x0 > 0, 0.7, 0.1))
    model = fit(data)
    assert_near(model.ate(), 1, 0.13)
    assert_near(model.late(), 1.375, 0.047)


@pytest.mark.slow
def test_repeated_rows_in_clusters_have_the_error_of_the_originals():
    data, _ = draw(1000)
    copies = np.arange(1000).repeat(20)
    model = fit({key: np.asarray(part)[copies] for key, part in data.items()}, groups=copies)
    assert_near(model.ate(), 1, 0.18)
    assert_near(model.late(), 1, 0.18)
    assert model.projection().stderr.iloc[0] == pytest.approx(0.18, rel=0.3)


@pytest.mark.slow
def test_a_lack_of_overlap_is_measured():
    data, _ = draw(propensity=lambda X: np.where(X.x1 > 0.6, 1, 0.5))
    model = fit(data, r"\d\d\.\d% of rows lack overlap")
    share = model.summary().to_dict()["diagnostics"]["overlap"]["lacking_share"]
    assert share == pytest.approx(0.2, abs=0.04)
    assert np.isfinite([*model.effect(data["X"]), *model.ate().interval()]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("always", "compliance", "strays", "name"),
    [
        (0, 0.5, 0, "one-sided noncompliance (no always-takers)"),
        (0.5, 0.5, 0, "one-sided noncompliance (no never-takers)"),
        (0, 1, 0, "perfect compliance"),
        (0, 0.5, 1, "nearly one-sided (1 always-taker seen)"),
    ],
)
def test_one_sided_designs_fit_and_are_named(always, compliance, strays, name):
    data, _ = draw(always=always, compliance=compliance)
    data["treatment"][np.flatnonzero(data["instrument"] == 0)[:strays]] = 1
    model = fit(data)
    assert name in model.summary().to_dict()["design"]
    assert_near(model.ate(), 1, 0.019 / compliance)


@pytest.mark.slow
def test_reversing_the_instrument_changes_nothing(base):
    data, model = base
    reversed_ = fit(data, instrument=1 - data["instrument"])
    assert reversed_.effect(data["X"]) == pytest.approx(model.effect(data["X"]), abs=0.01)
    assert reversed_.late().interval() == pytest.approx(model.late().interval(), abs=0.002)


@pytest.mark.slow
def test_sorted_rows_and_a_rare_instrument_get_stratified_folds():
    data, _ = draw(propensity=0.005)
    order = np.argsort(data["instrument"])
    model = fit({key: np.asarray(part)[order] for key, part in data.items()})
    assert np.ptp(model.scores_.groupby("fold").instrument.sum()) <= 2
    assert_near(model.late(), 1, 0.26)


@pytest.mark.parametrize("encouraged", [0, 3])
def test_an_instrument_that_hardly_varies_is_refused_with_the_counts(encouraged):
    with pytest.raises(InputError, match=r"instrument False and treatment 1: \d+"):
        fit(draw(1000)[0], instrument=np.arange(1000) < encouraged)


@pytest.mark.slow
def test_a_binary_outcome_has_risk_differences():
    data, _ = draw(compliance=0.1)
    model = fit(data, y=data["y"] > 0.5)
    assert np.abs(model.effect(data["X"])).max() <= 1
    assert "risk difference" in repr(model.summary())


@pytest.mark.parametrize("X", [None, np.ones((20_000, 1))], ids=["none", "constant"])
def test_without_covariates_every_answer_is_the_wald_estimate(base, X):
    data, _ = base
    model = fit(data, X=X)
    found = [model.ate().value, model.late().value, model.effect(X)[0]]
    assert found == pytest.approx([wald(data)] * 3, abs=0.004)
    assert model.calibration().p_value == 1
    assert list(model.subgroup_tree().leaves.rule) == ["everyone"]
    assert model.policy().share == model.policy_tree().share == 1


@pytest.mark.slow
def test_weights_set_the_population_whatever_their_scale(base):
    data, _ = base
    weight = np.where(data["X"].x0 > 0, 9.0, 1.0)
    model, scaled = (fit(data, sample_weight=weight * scale) for scale in (1, 1e-6))
    assert_near(model.ate(), 1.4, 0.047)
    assert scaled.ate().interval() == pytest.approx(model.ate().interval(), rel=1e-4)
    with pytest.raises(InputError, match="negative in 1 row"):
        fit(data, sample_weight=np.append(weight[1:], -1))


@pytest.mark.slow
def test_a_constant_effect_is_nearly_flat_and_seldom_called_real():
    p_values, spreads = [], []
    for seed in range(20):
        data, _ = draw(2000, effect=1, seed=seed)
        model = IVDL(random_state=seed).fit(**data)
        p_values.append(model.calibration().p_value)
        spreads.append(model.effect(data["X"]).std() / model.ate().stderr)
    assert np.sum(np.array(p_values) < 0.05) <= 3
    assert np.mean(spreads) < 1  # the effects differ by less than the error of their average
