"""Risks, other populations, shares by column, costs, budgets and differences between groups."""

import numpy as np
import pandas as pd
import pytest
from command_runs import PROJECT, people, run_train, write_study
from fits import fit, study
from scipy.stats import norm

from benchmarks.outcome_designs import relapse
from ivdl_torch import InputError, IVDLWarning, read_table

VITAMIN = PROJECT.parent / "shared" / "data" / "vitamin_a.txt"
QUICK = {"final": "linear", "folds": 2, "network": {"steps": 20}}
DATA, KNOWN = study(6000)
X = DATA["X"]


@pytest.fixture(scope="module")
def model():
    return fit(DATA, KNOWN, **QUICK)


@pytest.fixture(scope="module")
def by_region():
    """The effect is 3 in the north, and 1 elsewhere."""
    data, _ = study(6000, effect=lambda X: 1 + 2 * (X.x0 > 0))
    regions = pd.DataFrame({"region": np.where(data["X"].x0 > 0, "north", "south")})
    return regions, fit(data | {"X": regions}, **QUICK)


def test_the_risk_ratio_and_the_number_to_treat_do_not_depend_on_the_outcome_s_codes(model):
    roles = relapse(np.random.default_rng(0), 8000).roles
    plain, coded = (fit(roles | {"y": y}, **QUICK) for y in (roles["y"], 3 + 5 * roles["y"]))
    ratio, needed = plain.compliers().risk_ratio, plain.compliers().number_needed_to_treat
    assert ratio.value == pytest.approx(0.5, abs=3 * ratio.stderr)
    assert np.prod(ratio.interval()) == pytest.approx(ratio.value**2)
    assert needed.interval() == pytest.approx(-1 / np.array(plain.late().interval()))
    assert coded.compliers().risk_ratio.value == pytest.approx(ratio.value, abs=0.01)
    assert coded.compliers().number_needed_to_treat.value == pytest.approx(needed.value, rel=0.02)
    assert "Risk ratio" in str(plain.summary())
    assert model.compliers().risk_ratio is None


@pytest.mark.skipif(not VITAMIN.exists(), reason="The real trial's file is absent.")
def test_vitamin_a_gives_the_published_risk_ratio_of_death():
    table = read_table(VITAMIN)
    roles = {"treatment": table["vitaminA_received"], "instrument": table["vitaminA_assigned"]}
    found = fit({"X": None, "y": table["survived"] == 0, **roles}).compliers()
    assert found.risk_ratio.value == pytest.approx(0.278, abs=0.001)


def test_the_average_over_other_rows_is_theirs_and_counts_both_samples(model):
    new = study(4000, seed=1)[0]["X"].query("x0 > 0")
    many = model.ate(X=new)
    with pytest.warns(IVDLWarning, match="under 50 rows"):
        few = model.ate(new[:10])
    assert many.value == pytest.approx(1.5, abs=3 * many.stderr)
    assert model.ate().stderr < many.stderr < 2 * model.ate().stderr
    assert few.stderr > model.effect(new[:10]).std() / 10**0.5
    assert float(model.ate(X)) == pytest.approx(model.ate().value, abs=0.01)


def test_the_average_over_other_rows_mends_a_wrong_last_stage():
    data, known = study(20_000, effect=lambda X: 3 * X.x0**2)
    new = study(4000, seed=1)[0]["X"].query("abs(x0) > 0.5")
    found = fit(data, known, **QUICK).ate(X=new)
    assert found.value == pytest.approx(1.75, abs=3 * found.stderr)
    assert found.stderr < 0.1


def test_rows_outside_the_old_ones_are_warned_of(model):
    with pytest.warns(IVDLWarning, match="lie outside those of the fit"):
        model.ate(X=X.assign(x0=X["x0"] + 1))


def test_shares_add_up_and_are_a_line_s_own_terms(model):
    shares = model.explain(X[5:50])
    assert shares.index.equals(X.index[5:50])
    np.testing.assert_allclose(
        shares.sum(axis=1) + shares.attrs["baseline"], model.effect(X[5:50]), atol=1e-5
    )
    terms = (X[5:50] - X.mean()) * model.coefficients()[1:]
    np.testing.assert_allclose(shares, terms, atol=0.03)


def test_a_column_of_text_gets_one_share(by_region):
    regions, model = by_region
    shares = model.explain(regions[:20])["region"]
    np.testing.assert_allclose(shares, np.where(regions["region"][:20] == "north", 1, -1), atol=0.2)


def test_a_cost_for_each_row_turns_the_rule_towards_the_cheap_ones(model):
    cost = 1 + 2 * X["x0"]
    policy, tree = model.policy(cost), model.policy_tree(cost, depth=1)
    assert np.mean(policy.treated == (X["x0"] < 0)) > 0.9
    assert np.mean(tree.recommend(X) == (X["x0"] < 0)) > 0.85
    assert_near = pytest.approx(0.25, abs=3 * policy.over_no_one.stderr)
    assert policy.over_no_one.value == assert_near
    assert model.policy("x1") == model.policy(X["x1"].to_numpy())
    with pytest.raises(InputError, match="cost has 30 rows"):
        model.policy(np.ones(30))


def test_a_budget_is_used_in_full_even_among_ties(by_region):
    regions, model = by_region
    policy, tree = model.policy(budget=0.2), model.policy_tree(budget=0.2)
    for rule, treated in ((policy, policy.treated), (tree, tree.recommend(regions) == 1)):
        assert rule.share == pytest.approx(0.2, abs=1e-4)
        assert treated.mean() == pytest.approx(0.2, abs=1e-3)
        assert (regions["region"][np.asarray(treated)] == "north").all()
        assert rule.over_no_one.value == pytest.approx(0.6, abs=3 * rule.over_no_one.stderr)
    assert policy.tied_share == pytest.approx(0.4, abs=0.02)
    assert "by lot" in str(tree)
    north = regions[regions["region"] == "north"][:1]
    assert 0.3 < np.mean([tree.recommend(north, seed) for seed in range(200)]) < 0.5


def test_a_budget_is_not_spent_on_rows_that_lose(model):
    assert model.policy(1.5, budget=0.9).share == pytest.approx(0.25, abs=0.08)
    assert model.policy_tree(1.5, budget=0.9).share == pytest.approx(0.25, abs=0.1)


def test_the_test_that_two_groups_differ_is_the_z_test_of_their_gap(model):
    for method in (model.ate_by, model.late_by):
        table = method(X["x2"] > 0)
        z = np.ptp(table["value"]) / np.hypot(*table["stderr"])
        assert table["difference_p_value"].tolist() == pytest.approx([2 * norm.sf(z)] * 2)
        assert method("x0", bins=4)["difference_p_value"].iloc[0] < 1e-6


def test_a_shock_that_groups_share_within_clusters_cancels_in_their_difference():
    data, known = study(6000, effect=lambda X: 1 + 0.4 * (X.x0 > 0))
    village = np.arange(6000) % 60
    data["y"] = (
        data["y"] + 2 * np.random.default_rng(1).normal(size=60)[village] * data["treatment"]
    )
    table = fit(data | {"groups": village}, known, **QUICK).late_by(X["x0"] > 0)
    assert np.ptp(table["value"]) < 1.96 * np.hypot(*table["stderr"])
    assert table["difference_p_value"].iloc[0] < 0.05


def test_a_config_gives_the_report_a_column_of_costs_and_a_budget(tmp_path):
    config = write_study(tmp_path, people())
    assert run_train(config, "--cost", "skill", "--budget", 0.3) == 0
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert "costs each row its skill, with room for 30.0% of rows" in page
