import math

import numpy as np
import pandas as pd
import pytest
from study_designs import Oracle, draw, regress, samplings

SAMPLINGS = samplings(4000)


def steps(X):
    return 2.0 * (X.x0 > 0) + 1.0 * (X.x0 > 0) * (X.x1 > 0.5) - 1


@pytest.fixture(scope="module", params=SAMPLINGS)
def model(request):
    return Oracle(*draw(4000, effect=steps), steps, **SAMPLINGS[request.param])


def test_gains_find_their_exact_values():
    # The effect is uniform on (0, 2).
    model = Oracle(*draw(100_000))
    for policy, threshold, share, exact in (
        (model.policy(cost=0.5), 0.5, 0.75, (0.5625, 0.0625)),
        (model.policy(cost=0.5, budget=0.9), 0.5, 0.75, (0.5625, 0.0625)),
        (model.policy(cost=0.5, budget=0.25), 1.5, 0.25, (0.3125, -0.1875)),
    ):
        assert (policy.threshold, policy.share) == pytest.approx((threshold, share), abs=0.01)
        for gain, value in zip((policy.over_no_one, policy.over_everyone), exact, strict=True):
            assert abs(gain.value - value) < 2.5 * gain.stderr < 0.05


def test_treating_everyone_gains_the_ate_less_the_cost(model):
    policy, ate = model.policy(cost=-5, budget=1), model.ate()
    assert policy.over_no_one.interval() == pytest.approx(np.add(ate.interval(), 5))
    assert (policy.share, *policy.over_everyone.interval()) == pytest.approx((1, 0, 0))


def test_a_rule_that_chooses_rows_pays_for_the_data_that_folds_share(model):
    rows, gain = model.scores_, model.policy().over_no_one
    reference = regress(rows, (rows.effect > 0) * rows.effect_score)
    assert gain.value == pytest.approx(reference.params.item())
    assert 1.1 < gain.stderr / reference.bse.item() < math.sqrt(2)


def test_ties_share_what_is_left_of_a_budget(model):
    policy = model.policy(budget=0.3)
    assert (policy.threshold, policy.share) == pytest.approx((1, 0.3), abs=0.02)
    assert policy.share <= 0.3 + 1e-6


def test_subgroup_tree_finds_the_steps_and_measures_them_on_the_other_half(model):
    tree = model.subgroup_tree()
    assert list(tree.leaves.rule) == ["x0 ≤ 0", "x0 > 0 and x1 ≤ 0.5", "x0 > 0 and x1 > 0.5"]
    assert tree.columns == ["x0", "x1"]
    for place, leaf in tree.leaves.iterrows():
        inside = model.covariates_.eval(leaf.rule.replace("≤", "<=")).to_numpy()
        assert (inside == (tree.leaf(model.covariates_) == place)).all()
        rows = model.scores_[inside & ~model.chose]
        reference = regress(rows, rows.effect_score)
        assert (leaf.value, leaf.stderr) == pytest.approx((*reference.params, *reference.bse))
        assert leaf.share == pytest.approx(np.average(inside, weights=model.scores_.weight))
    starts = [line.split(":")[0] for line in repr(tree).splitlines()]
    assert starts == ["x0 ≤ 0", "x0 > 0", "    x1 ≤ 0.5", "    x1 > 0.5"]


def test_measuring_rows_have_no_say_in_the_splits():
    model = Oracle(*draw(4000), lambda X: np.where(X.index % 2, 100 * X.x3, X.x0 > 0))
    assert model.subgroup_tree().columns == model.policy_tree(cost=0.5).columns == ["x0"]


def test_sample_weights_shape_the_tree():
    data, truth = draw(4000)
    weight = np.where(data["X"].x2 > 0, 100, 1)
    model = Oracle(data, truth, lambda X: np.where(X.x2 > 0, X.x0, 3 * X.x1), weight=weight)
    assert model.subgroup_tree(depth=1).columns == ["x0"]


@pytest.mark.parametrize(
    ("column", "high", "rules"),
    [
        (np.arange(20, 60), lambda c: c > 32, ["c ≤ 32", "c > 32"]),
        (np.arange(40) * 1e3 + 1e9, lambda c: c > 1e9 + 26e3, ["c ≤ 1,000,026,000", None]),
        (np.arange(40) * 1e-9, lambda c: c > 1.05e-8, ["c ≤ 1e-08", "c > 1e-08"]),
        ([1, 2, 3, 4, np.nan], lambda c: ~(c <= 1), ["c ≤ 1", "c > 1 (or missing)"]),
        ([1, 2, 3, 4, np.nan], lambda c: c.isna(), ["c is not missing", "c is missing"]),
        (["a", "<b>", "c"], lambda c: c == "<b>", ["c is not <b>", "c is <b>"]),
        (pd.date_range("2024-01-01", periods=9), lambda c: c.dt.day > 4, ["c ≤ 2024-01-04", None]),
    ],
)
def test_rules_speak_in_the_users_terms(column, high, rules):
    data, truth = draw(4000)
    X = data["X"].assign(c=np.random.default_rng(0).choice(column, 4000))
    tree = Oracle(data | {"X": X}, truth, lambda X: high(X.c)).subgroup_tree()
    assert list(tree.leaves.rule) == [rules[0], rules[1] or rules[0].replace("≤", ">")]
    assert (tree.leaf(X[X.columns[::-1]]) == high(X.c)).all()


def test_a_rule_omits_what_its_later_conditions_imply():
    leaf = Oracle(*draw(4000)).subgroup_tree(depth=2).leaves.iloc[-1]
    assert (len(leaf.path), leaf.rule) == (2, leaf.path[-1])


def test_policy_tree_is_the_best_rule_and_is_judged_on_the_other_half(model):
    X = model.covariates_
    tree = model.policy_tree(cost=1.5)
    best = (steps(X) > 1.5).to_numpy()
    assert (tree.recommend(X) == best).all()
    assert tree.share == pytest.approx(np.average(best, weights=model.scores_.weight))
    rows = model.scores_.assign(treat=best)[~model.chose]
    for gain, other in ((tree.over_no_one, 0), (tree.over_everyone, 1)):
        reference = regress(rows, (rows.treat - other) * (rows.effect_score - 1.5))
        assert (gain.value, gain.stderr) == pytest.approx((*reference.params, *reference.bse))
    assert "do not treat" in repr(tree)


def test_policy_tree_asks_no_question_that_changes_nothing():
    model = Oracle(*draw(4000), lambda X: X.x0 + 0.1 * X.x1)
    assert len(model.policy_tree(depth=2, min_share=0.15).leaves) == 2
    assert repr(model.policy_tree(cost=5)).startswith("everyone: do not treat")


@pytest.mark.parametrize("columns", [[], ["x0"]], ids=["no covariates", "a flat effect"])
def test_every_question_has_an_answer_when_nothing_varies(columns):
    data, truth = draw(1000)
    model = Oracle(data | {"X": data["X"][columns] if columns else None}, truth, lambda X: 1.0)
    assert list(model.subgroup_tree().leaves.rule) == ["everyone"]
    assert list(model.policy_tree().leaves.treat) == [True]
    assert list(model.importance().share) == [0] * len(columns)
    assert len(model.projection()) == 1 + len(columns)
    assert model.policy().share == model.calibration().p_value == 1
