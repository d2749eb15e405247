"""Strata, weights, clusters and counts, where they meet each other and doses and arms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import fit, study
from lotteries import trial
from scipy import sparse
from sklearn.linear_model import LinearRegression

from ivdl_torch import read_table
from ivdl_torch.levels import solve_levels

BAIL = Path(__file__).parents[3] / "shared/data/bail_judges.rda"
QUICK = {"final": "linear", "network": {"steps": 60}}


def sites(compliance, n=60_000, seed=0):
    """Ten with even odds and an effect of 1, and ten with odds of 0.05 and an effect of 5."""
    random = np.random.default_rng(seed)
    site = np.arange(n) % 20
    kind, hidden = site // 10, random.random(n)
    z = random.random(n) < np.take([0.5, 0.05], kind)
    a = hidden < 0.1 + np.take(compliance, kind) * z
    y = np.take([1, 5], kind) * a + (0.5 - hidden) + 0.5 * random.normal(size=n)
    X = pd.DataFrame({"kind": kind})
    return {"X": X, "y": y, "treatment": a, "instrument": z, "strata": site}


@pytest.mark.parametrize("is_described", [True, False], ids=["kind given", "kind unknown"])
def test_sites_that_differ_in_odds_uptake_and_effect_count_alike_in_the_ate(is_described):
    data = sites([0.7, 0.2])
    model = fit(data if is_described else data | {"X": None}, **QUICK)
    assert model.ate().value == pytest.approx(3, abs=0.12)  # Three errors of the ideal estimator.
    by_kind = model.scores_["compliance"].groupby(data["X"]["kind"]).mean()
    assert by_kind.to_numpy() == pytest.approx([0.7, 0.2], abs=0.03)


@pytest.mark.parametrize("route", ["difference", "direct", LinearRegression()], ids=str)
def test_sites_count_alike_in_the_ate_by_whichever_route_compliance_is_learnt(route):
    data = sites([0.7, 0.2]) | {"X": np.random.default_rng(1).normal(size=(60_000, 1))}
    model = fit(data, nuisances={"compliance": route}, **QUICK)
    assert model.ate().value == pytest.approx(3, abs=0.2)  # By uptake, they would give 1.9.


def test_sites_that_are_also_the_clusters_count_alike_in_the_ate():
    data = sites([0.7, 0.2]) | {"X": None}
    model = fit(data | {"groups": data["strata"]}, **QUICK)
    assert model.ate().value == pytest.approx(3, abs=0.2)
    assert model.ate().stderr == pytest.approx(2 / 19**0.5, rel=0.25)  # The sites' own spread.


def test_one_large_stratum_is_told_apart_from_many_small_ones():
    random, rows = np.random.default_rng(0), np.arange(20_000)
    is_small, hidden, z = rows >= 10_000, random.random(20_000), rows % 2
    a = hidden < 0.1 + np.where(is_small, 0.2, 0.7) * z
    y = np.where(is_small, 5, 1) * a + (0.5 - hidden) + 0.5 * random.normal(size=20_000)
    data = {"X": None, "y": y, "treatment": a, "instrument": z, "strata": is_small * (rows // 10)}
    assert fit(data, **QUICK).ate().value == pytest.approx(3, abs=0.2)


def test_strata_without_a_say_do_not_draw_a_few_small_ones_into_one_fold():
    stratum = np.r_[np.arange(60) // 15, 4 + np.arange(200) // 2]
    data = trial(260, instrument=np.r_[np.arange(60) % 2, np.zeros(200, int)])
    scores = fit(data | {"strata": stratum}, **QUICK).scores_
    assert (scores["fold"][:60].groupby(stratum[:60]).nunique() > 1).all()


@pytest.mark.parametrize("final", ["auto", "linear"])
@pytest.mark.parametrize("has_control", [False, True], ids=["alone", "with noise"])
def test_the_effect_without_covariates_is_the_ate_whatever_the_odds(has_control, final):
    data = sites([0.5, 0.5], 18_000) | {"X": None}
    noise = {"controls": np.random.default_rng(1).normal(size=18_000)} if has_control else {}
    model = fit(data | noise, **QUICK | {"final": final})
    assert model.ate().value == pytest.approx(3, abs=0.15)
    assert model.effect(np.empty((1, 0))) == pytest.approx(3, abs=0.15)


def tiny_strata(seed):
    random = np.random.default_rng(seed)
    stratum = np.arange(3000) // 5
    level = random.normal(size=600)[stratum]
    rank = random.random((600, 5)).argsort().ravel()
    data = trial(3000, seed, extra=level, instrument=rank < np.where(level > 0, 4, 1))
    return data | {"strata": stratum, "controls": pd.Categorical(stratum)}


@pytest.mark.slow
def test_tiny_strata_that_are_also_a_control_bias_nothing():
    models = [fit(tiny_strata(seed), **QUICK) for seed in range(4)]
    for model in models:
        assert model.ate().value == pytest.approx(model.late().value, abs=0.05)
        assert model.summary().warnings == []
    assert np.mean([model.ate().value for model in models]) == pytest.approx(1, abs=0.15)


def split_sites(seed, n=3000):
    """Five sites draw a control group against b, and five against c."""
    random = np.random.default_rng(seed)
    site, hidden = np.arange(n) % 10, random.random(n)
    X = pd.DataFrame(random.normal(size=(n, 2)), columns=["age", "score"])
    offer = np.where(random.random(n) < 0.5, np.where(site < 5, "b", "c"), "a")
    taken = np.where(hidden < 0.8, offer, "a")
    y = (taken == "b") - 2.0 * (taken == "c") + X["age"] + site / 5 + hidden + random.normal(size=n)
    return {"X": X, "y": y.to_numpy(), "treatment": taken, "instrument": offer, "strata": site}


@pytest.mark.parametrize("has_control", [False, True], ids=["as strata", "as a control too"])
def test_an_arm_that_half_of_the_sites_offer_is_measured_in_those(has_control):
    data = split_sites(0)
    data |= {"controls": pd.Categorical(data["strata"])} if has_control else {}
    model = fit(data, instrument_type="general", treatment_type="arms", **QUICK)
    for arm, truth in {"b": 1, "c": -2}.items():
        ate, linear = model.ate(arm), model.compare(arm=arm).loc["2sls"]
        assert ate.value == pytest.approx(truth, abs=3 * ate.stderr)
        assert ate.stderr == pytest.approx(linear["stderr"], rel=0.15)
    (note,) = model.summary().warnings
    assert "'b' in 5 of the 10 strata" in note
    assert "'c' in 5 of the 10 strata" in note


@pytest.mark.slow
@pytest.mark.skipif(not BAIL.exists(), reason="needs the real data")
def test_no_sign_of_compliance_is_claimed_from_noise_among_bail_judges():
    cases = read_table(BAIL)
    roles = {"treatment": cases["jail3"], "instrument": cases["judge_pre"].astype(str)}
    data = {"X": cases[["black", "white"]], "y": cases["guilt"], "strata": cases["bailDate"]}
    model = fit(data | roles, instrument_type="general")
    assert model.late().value == pytest.approx(0.159, abs=0.071)  # The published jackknife.
    assert model.ate().value == pytest.approx(0.159, abs=0.071)
    assert not model.summary().to_dict()["diagnostics"]["compliance"]["changes_sign"]
    assert len(model.summary().warnings) <= 1


def doses(n, strata, seed=0, level=0.0, continuous=False):
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.normal(size=(n, 2)), columns=["a", "b"])
    stratum, hidden = np.arange(n) % strata, random.normal(size=n)
    z = random.normal(size=n) if continuous else random.integers(2, size=n)
    dose = level * random.normal(size=strata)[stratum] + z + hidden + random.normal(size=n)
    y = dose + X["a"].to_numpy() + hidden + random.normal(size=n)
    return {"X": X, "y": y, "treatment": dose, "instrument": z, "strata": stratum}


def test_a_level_of_the_dose_in_each_stratum_changes_nothing():
    plain, raised = (
        fit(doses(6000, 100, level=level), treatment_type="dose", **QUICK) for level in (0, 1000)
    )
    for average in ("late", "ate"):
        first, second = getattr(plain, average)(), getattr(raised, average)()
        assert second.value == pytest.approx(first.value, abs=first.stderr / 5)
        assert second.stderr == pytest.approx(first.stderr, rel=0.02)


@pytest.mark.slow
def test_small_strata_whose_instrument_differs_in_spread_bias_nothing_as_a_control():
    data, random = doses(4000, 100, continuous=True), np.random.default_rng(1)
    z = data["instrument"] * np.where(data["strata"] % 2, 2, 0.1)
    hidden = random.normal(size=4000)
    dose = z + hidden + 0.5 * random.normal(size=4000)
    y = dose + 2 * hidden + 3 * random.normal(size=4000)
    data |= {"instrument": z, "treatment": dose, "y": y, "controls": pd.Categorical(data["strata"])}
    model = fit(data, instrument_type="general", treatment_type="dose", **QUICK)
    linear = model.compare().loc["2sls"]
    assert model.late().value == pytest.approx(linear["value"], abs=linear["stderr"] / 4)
    assert model.late().stderr == pytest.approx(linear["stderr"], rel=0.1)
    assert model.ate().value == pytest.approx(1, abs=3 * model.ate().stderr)


def test_the_copies_of_a_counted_row_do_not_teach_each_other():
    data = doses(4000, 40, continuous=True)
    counts = np.random.default_rng(1).integers(4, size=4000)
    types = {"instrument_type": "general", "treatment_type": "dose"}
    model = fit(data | {"frequency_weight": counts}, **types | QUICK)
    assert not [stage for stage in model.history_ if "grown" in stage]
    assert model.summary().warnings == []
    linear = model.compare().loc["2sls"]
    assert model.late().value == pytest.approx(linear["value"], abs=linear["stderr"] / 2)
    assert model.late().stderr == pytest.approx(linear["stderr"], rel=0.1)
    assert model.summary().to_dict()["n_clusters"] is None


def test_a_larger_effect_only_shifts_the_robust_set_under_two_ways_of_clusters():
    ways = np.random.default_rng(0).integers(20, size=(2000, 2))
    data, known = study(2000, effect=lambda X: 0 * X.x0)
    lates = []
    for effect in (0, 20):
        means = {f"outcome_{z}": data["X"].x1 + effect * known[f"uptake_{z}"] for z in (0, 1)}
        moved = data | {"y": data["y"] + effect * data["treatment"], "groups": ways}
        lates.append(fit(moved, known | means, final="linear").late())
    small, large = lates
    assert np.array(large.robust_set()) - 20 == pytest.approx(
        np.array(small.robust_set()), abs=1e-3
    )
    for direct in (0.1, -3.0, 12.0):
        shifted = np.array(large.interval(direct_effect=direct)) - 20
        assert shifted == pytest.approx(small.interval(direct_effect=direct), abs=1e-3)


def test_cell_means_with_their_sizes_as_counts_draw_a_warning():
    data = trial(12_000)
    people = pd.DataFrame({"y": data["y"], "t": data["treatment"], "z": data["instrument"]})
    people["town"] = np.arange(12_000) % 100
    cells = people.groupby(["town", "t", "z"])["y"].agg(["mean", "size"]).reset_index()
    roles = {"treatment": cells["t"], "instrument": cells["z"], "frequency_weight": cells["size"]}
    for X, y in ((cells[["town"]], cells["mean"].round(1)), (None, cells["mean"])):
        warnings = fit({"X": X, "y": y} | roles, **QUICK).summary().warnings
        assert "look like means" in warnings[0]
        assert "sample_weight" in warnings[0]


def test_the_cap_on_the_weights_holds_under_very_uneven_noise():
    data, known = study(6000)
    noise = 8 * (data["X"]["x2"] + 0.5).clip(lower=0) * np.random.default_rng(1).normal(size=6000)
    model = fit(data | {"y": data["y"] + noise}, known, clipping={"weight": 2})
    assert model.summary().to_dict()["choices"]["noise"] == "uneven"
    rows = model.scores_
    raw = rows["precision"] * rows["instrument_weight"]
    cap = 2 * raw.groupby(rows["instrument"]).transform("mean")
    assert rows["loss_weight"].to_numpy() == pytest.approx(np.minimum(raw, cap), rel=1e-4)
    counted = model.summary().to_dict()["diagnostics"]["clipped"]["weight_clipped"]
    assert counted == pytest.approx((raw > cap).sum(), abs=2)
    assert counted > 0


def test_a_large_stratum_that_next_to_never_gets_the_instrument_draws_a_warning():
    stratum = np.arange(10_000) % 10
    data = trial(10_000, odds=np.where(stratum == 0, 0.003, 0.5)) | {"strata": stratum}
    (warning,) = fit(data, **QUICK).summary().warnings
    assert "10.0% of rows lack overlap" in warning
    assert "ATE leans on" in warning


def test_2sls_is_exact_with_two_large_categories_that_are_barely_connected():
    count = 20_000  # Workers and firms in one chain: each worker has been at two firms.
    worker, firm = np.arange(count).repeat(2), np.arange(1, 2 * count + 1) // 2
    levels = sparse.hstack(
        [sparse.eye_array(count + 1, format="csr")[each] for each in (worker, firm)], format="csr"
    )
    values = levels @ np.random.default_rng(0).normal(size=(2 * count + 2, 1)).cumsum(0)
    effects = solve_levels((levels.T @ levels).tocsr(), levels.T @ values, np.ones(1))
    assert np.abs(values - levels @ effects).max() < 1e-4
