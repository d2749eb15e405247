"""A small version of the accuracy benchmark. Each bound is about 1.3 times the measured error."""

import numpy as np
import pytest
from fits import fit, study

from ivdl_torch.datasets import simulate


def fitted(design, n_rows, seed):
    data, fresh = (
        simulate(design, n_rows, random_state=seed),
        simulate(design, 3000, random_state=0),
    )
    roles = {"X": data.X, "y": data.y, "treatment": data.treatment, "instrument": data.instrument}
    return fit(roles, random_state=seed), fresh


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "n_rows", "repetitions", "bound"),
    [
        ("setting_1", 500, 12, 0.47),
        ("forest_table", 2000, 4, 0.08),
        ("large_effect", 10_000, 2, 0.04),
        ("one_step", 10_000, 2, 0.055),
        ("steps", 40_000, 1, 0.027),
        ("dense", 20_000, 1, 0.125),
        ("patchy", 20_000, 1, 0.024),
        ("smooth", 50_000, 1, 0.09),
    ],
)
def test_the_default_keeps_its_accuracy(design, n_rows, repetitions, bound):
    fits = (fitted(design, n_rows, seed) for seed in range(2000, 2000 + repetitions))
    errors = [np.mean((model.effect(fresh.X) - fresh.effect) ** 2) for model, fresh in fits]
    assert np.mean(errors) < bound


@pytest.mark.slow
def test_the_summary_names_the_branch_that_suits_the_effect():
    for design, branch in (("one_step", "sparse"), ("dense", "deep")):
        shares = fitted(design, 10_000, 2000)[0].summary().to_dict()["choices"]["branches"]
        assert max(shares, key=shares.get) == branch
        assert sum(shares.values()) == pytest.approx(1)


@pytest.mark.slow
def test_intervals_cover_most_true_effects_and_are_not_vacuous():
    model, fresh = fitted("smooth", 20_000, 2000)
    lower, upper = model.effect_interval(fresh.X)
    assert np.mean((lower < fresh.effect) & (fresh.effect < upper)) > 0.85
    assert np.mean(upper - lower) < 6 * np.std(model.effect(fresh.X) - fresh.effect)


def test_a_few_noisy_rows_in_a_tail_do_not_pass_for_an_effect():
    """In this draw δ is learnt as near zero for the lowest x0, where the target is then wild."""
    model, fresh = fitted("large_effect", 10_000, 28)
    assert model.scores_.compliance_floored.any()
    assert np.abs(model.effect(fresh.X) - fresh.effect).max() < 4


@pytest.mark.slow
def test_quiet_rows_count_for_more_where_the_noise_is_uneven():
    def error(seed, weighting):
        data, known = study(4000, seed)
        data["y"] += np.random.default_rng(seed).normal(size=4000) * np.exp(3 * data["X"].x2.values)
        model = fit(data, known, weighting=weighting)
        assert ("noise" in model.summary().to_dict()["choices"]) == (weighting == "precision")
        return np.var(model.effect(data["X"]) - data["X"].x0)

    # π and δ are constant here, so only the noise sets the two shapes apart. Both have one level.
    weighted, plain = (
        np.mean([error(seed, weighting) for seed in range(3)])
        for weighting in ("precision", "inverse_propensity")
    )
    assert weighted < plain / 3
