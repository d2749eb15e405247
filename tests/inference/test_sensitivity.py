"""Sensitivity to a confounded instrument, in studies whose hidden cause is known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fits import fit

from ivdl_torch import IVDL, InputError

QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 20}}
GENERAL = {"instrument_type": "general", "treatment_type": "dose"}
ROWS = 20_000


def confounded(effect, is_binary=True):
    """``twin`` is recorded, and bears on the instrument and the outcome just as ``hidden`` does."""
    random = np.random.default_rng(0)
    (hidden, twin), (noise, own) = random.choice([-1, 1], (2, ROWS)), random.normal(size=(2, ROWS))
    if is_binary:
        z = random.random(ROWS) < 0.5 + 0.1 * (hidden + twin)
        a = random.random(ROWS) < 0.2 + 0.6 * z
    else:
        z = 0.2 * (hidden + twin) + random.normal(size=ROWS)
        a = 0.6 * z + random.normal(size=ROWS)
    y = effect * a + 0.5 * (hidden + twin) + own
    X = pd.DataFrame({"noise": noise, "twin": twin, "country": "NL"})
    return {"X": X, "y": y, "treatment": a, "instrument": 1.0 * z}, hidden


def partial_r_squared(target, column, *others):
    short, long = (
        sm.OLS(target, sm.add_constant(np.column_stack([*others, *more]))).fit().ssr
        for more in ([], [column])
    )
    return 1 - long / short


def true_shares(roles, hidden, effect):
    z, twin, left = (
        roles["instrument"],
        roles["X"]["twin"],
        roles["y"] - effect * roles["treatment"],
    )
    return partial_r_squared(z, hidden, twin), partial_r_squared(left, hidden, twin, z)


@pytest.fixture(scope="module")
def no_effect():
    roles, hidden = confounded(0)
    return fit(roles, **QUICK), roles, hidden


@pytest.mark.parametrize("design", ["binary", "general", "strata", "panel"])
def test_at_the_hidden_causes_true_strength_the_bound_is_the_estimate_that_knows_it(design):
    roles, hidden = confounded(1, is_binary=design != "general")
    settings, shares = (
        QUICK | (GENERAL if design == "general" else {}),
        true_shares(roles, hidden, 1),
    )
    if design in ("strata", "panel"):
        site = np.arange(ROWS) // 10
        roles |= {"y": roles["y"] + site % 7, "strata" if design == "strata" else "absorb": site}
    short, long = (fit(roles | {"controls": each}, **settings) for each in (None, hidden))
    bias = short.late().value - long.late().value
    assert bias > 5 * long.late().stderr
    lower, upper = short.sensitivity().bounds(*shares)
    assert lower == pytest.approx(long.late().value, abs=0.12 * bias)
    low, high = short.sensitivity().interval(*shares)
    assert low < min(1, lower) < upper < high
    twin = short.sensitivity().benchmarks.iloc[0]
    own = partial_r_squared(roles["instrument"], roles["X"]["twin"], roles["X"]["noise"])
    assert (twin.name, twin["instrument"]) == ("twin", pytest.approx(own / (1 - own), rel=0.1))


def test_an_effect_that_is_all_bias_needs_a_cause_just_as_strong_as_its_recorded_twin(no_effect):
    model, roles, hidden = no_effect
    found, (of_instrument, of_outcome) = model.sensitivity(), true_shares(roles, hidden, 0)
    assert model.late().p_value < 1e-6
    value, factor = found.robustness_value, of_outcome * of_instrument / (1 - of_instrument)
    assert value**2 / (1 - value) == pytest.approx(factor, rel=0.3)
    assert found.benchmarks.loc["twin", "times"] == pytest.approx(1, abs=0.2)
    assert found.benchmarks.loc["noise", "times"] > 50


def test_the_robustness_value_and_the_benchmark_are_cinelli_and_hazletts_for_a_line(no_effect):
    model, roles, _ = no_effect
    y, z, (noise, twin) = roles["y"], roles["instrument"], roles["X"].iloc[:, :2].to_numpy().T
    line = sm.OLS(y, sm.add_constant(np.column_stack([z, twin, noise]))).fit()
    f = abs(line.tvalues[1]) / line.df_resid**0.5
    found = model.sensitivity()
    assert found.robustness_value == pytest.approx(((f**4 + 4 * f**2) ** 0.5 - f**2) / 2, rel=0.03)
    shares = np.array([partial_r_squared(z, twin, noise), partial_r_squared(y, twin, noise, z)])
    assert found.benchmarks.iloc[0, :2].values == pytest.approx(shares / (1 - shares), rel=0.02)


def test_each_figure_is_the_strength_at_which_its_bound_reaches_zero(no_effect):
    model = no_effect[0]
    found = model.sensitivity()
    *shares, times = found.benchmarks.iloc[0]
    ends = [
        found.bounds(found.robustness_value, found.robustness_value)[0],
        found.interval(*[found.robustness_value_of_interval] * 2)[0],
        found.bounds(*times * np.array(shares))[0],
    ]
    assert ends == pytest.approx([0, 0, 0], abs=1e-8)
    assert [found.interval(0, 0)] == [pytest.approx(*model.late().robust_set())]
    assert found.bounds(0, 0) == (model.late().value,) * 2
    assert found.bounds(0.9, 1) == (-np.inf, np.inf)


def test_a_saved_models_summary_keeps_the_figures(no_effect, tmp_path):
    model = no_effect[0]
    model.save(tmp_path / "model")
    summary = IVDL.load(tmp_path / "model").summary()
    assert summary.to_dict()["sensitivity"] == model.sensitivity().to_dict()
    assert "strongest recorded column, twin," in " ".join(str(summary).split())


@pytest.mark.parametrize("shares", [(1, 0.5), (5, 0.1), (0.1, -0.1), (0.1, "a")])
def test_a_strength_that_is_no_share_is_refused(no_effect, shares):
    with pytest.raises(InputError, match=r"instrument|outcome"):
        no_effect[0].sensitivity().bounds(*shares)
