"""The simulations state true effects that their instruments identify."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from ivdl_torch import InputError
from ivdl_torch.datasets import load_frame, load_study, simulate
from ivdl_torch.datasets.simulations import DESIGNS


def t_statistics(values, groups):
    return np.array([stats.ttest_1samp(values[group], 0).statistic for group in groups])


@pytest.mark.parametrize("name", DESIGNS)
def test_the_instrument_identifies_the_stated_effect_and_a_plain_comparison_does_not(name):
    draw = simulate(name, 200_000, random_state=0)
    halves = [column > np.median(column) for column in (draw.effect, *draw.X.T[:6])]
    groups = [group for half in halves for group in (half, ~half) if group.any()]
    nudge = draw.instrument - draw.propensity
    residual = draw.y - draw.baseline - draw.effect * draw.treatment
    for values in (nudge, residual, nudge * residual):
        assert np.abs(t_statistics(values, groups)).max() < 4.5
    assert t_statistics(nudge * draw.treatment, groups).min() > 8
    assert abs(stats.pearsonr(residual, draw.treatment).statistic) > 0.04


@pytest.mark.parametrize(("name", "best"), [("setting_1", 1.0), ("setting_2", 1.17)])
def test_the_best_rule_has_the_value_that_the_paper_s_formulas_give(name, best):
    draw = simulate(name, 400_000, random_state=0)
    assert np.mean(draw.baseline + draw.effect.clip(0)) == pytest.approx(best, abs=0.01)


def test_setting_3_matches_a_draw_from_scipy_s_bridge_distribution():
    draw = simulate("setting_3", 100_000, random_state=0)
    random, x = np.random.default_rng(1), draw.X.T
    hidden = stats.hypsecant(scale=2).rvs(100_000, random_state=random)
    z = np.where(random.random(100_000) < expit(2 * x[0]), 1, -1)
    a = np.where(random.random(100_000) < expit(2 * x[0] + 2.5 * z - 0.5 * hidden), 1, -1)
    y = 0.5 + 0.5 * x[0] + 0.8 * x[1] + 0.3 * x[2] - 0.5 * x[3] + 0.7 * x[4]
    y += (0.2 - 0.6 * x[0] - 0.8 * x[1]) * a + 0.5 * hidden + random.normal(size=100_000)
    for arm, treated in np.ndindex(2, 2):
        ours = (draw.instrument == arm) & (draw.treatment == treated)
        theirs = (z == 2 * arm - 1) & (a == 2 * treated - 1)
        assert ours.mean() == pytest.approx(theirs.mean(), abs=0.007)
        assert stats.ks_2samp(draw.y[ours], y[theirs]).pvalue > 0.001


def test_the_designs_have_the_shapes_that_their_names_promise():
    tails = simulate("heavy_tails", random_state=0)
    assert np.polyfit(tails.instrument, tails.treatment, 1)[0] == pytest.approx(0.05, abs=0.01)
    assert set(simulate("binary_outcome", random_state=0).y) == {0, 1}
    assert len(set(simulate("one_step", random_state=0).effect)) == 2
    assert len(set(simulate("constant", random_state=0).effect)) == 1


def test_a_simulated_frame_repeats_with_its_seed_and_hides_the_truth():
    frame = load_frame("setting_1", random_state=3)
    assert list(frame) == ["x0", "x1", "x2", "x3", "x4", "y", "treatment", "instrument"]
    np.testing.assert_array_equal(frame.y, simulate("setting_1", 500, random_state=3).y)
    assert not frame.equals(load_frame("setting_1", random_state=4))


def test_labsup_gives_its_known_wald_estimate():
    means = load_study("labsup").groupby("samesex")[["worked", "morekids"]].mean().diff().iloc[1]
    assert means.worked / means.morekids == pytest.approx(-0.221, abs=0.001)
    assert len(load_frame("401k")) == 9275
    assert len(load_frame("401k", 100)) == 100


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'setting_1'"):
        load_frame("setting1")
