import math

import numpy as np
import pandas as pd
import pytest
from study_designs import Oracle, draw, regress, samplings

from ivdl_torch.inference.heterogeneity import calibration_slope, one_sided

SAMPLINGS = samplings(1000)


def test_slope_is_a_weighted_regression_within_folds():
    data, truth = draw(1000, compliance=lambda X: 0.5 + 0.3 * X.x2)
    for columns in SAMPLINGS.values():
        model = Oracle(data, truth, **columns)
        rows = model.scores_.assign(weight=model.scores_.weight * model.scores_.precision)
        design = pd.get_dummies(rows[["effect", "fold"]], columns=["fold"], dtype=float)
        reference, slope = regress(rows, rows.effect_score, design), model.calibration().slope
        assert slope.value == pytest.approx(reference.params.effect)
        assert slope.stderr == pytest.approx(math.sqrt(2) * reference.bse.effect, rel=0.005)


def test_slope_is_one_for_the_truth_and_a_half_for_twice_the_truth():
    study = draw(50_000)
    for factor in (1, 2):
        model = Oracle(*study, lambda X, factor=factor: factor * X.x0)
        assert model.calibration().slope.value == pytest.approx(1 / factor, rel=0.15)
        assert "more than noise (p < 0.001" in repr(model.summary())
    assert Oracle(*study, lambda X: -X.x0).calibration().p_value > 0.99


@pytest.mark.slow
def test_the_test_keeps_its_size_where_the_usual_error_would_not():
    """Cross-fitted least squares on many columns of noise is the worst case for shared data."""
    rng, fold = np.random.default_rng(0), np.arange(500) % 5
    statistics, p_values = [], []
    for _ in range(1000):
        X, score, effect = rng.normal(size=(500, 40)), rng.normal(size=500), np.empty(500)
        for k in range(5):
            effect[fold == k] = X[fold == k] @ (score[fold != k] @ X[fold != k])
        rows = {"effect": effect, "effect_score": score, "fold": fold}
        slope = calibration_slope(pd.DataFrame(rows | {"weight": 1.0, "precision": 1.0}))
        statistics.append(slope.value / slope.stderr)
        p_values.append(one_sided(slope))
    assert 0.03 < np.mean(np.array(p_values) < 0.05) < 0.08
    assert np.mean(math.sqrt(2) * np.array(statistics) > 1.645) > 0.09


def test_predictions_that_differ_only_between_folds_are_flat():
    model = Oracle(*draw(1000), lambda X: 0.1 + 0.3 * (X.index % 5))
    calibration, ranking = model.calibration(), model.ranking()
    assert calibration.p_value == 1
    assert list(calibration.quantiles.value) == pytest.approx([model.ate().value] * 5)
    assert [ranking.autoc.value, ranking.qini.value, *ranking.curve.value] == [0] * 22
    assert "cannot be told from noise" in repr(model.summary())


def test_quantiles_are_taken_within_folds():
    model = Oracle(*draw(1000), lambda X: X.x0 + X.index % 5)
    rows = model.scores_
    quarter = rows.groupby("fold").effect.transform(pd.qcut, 4, labels=False)
    expected, table = rows.groupby(quarter).effect_score, model.calibration(groups=4).quantiles
    assert list(table.value) == pytest.approx(list(expected.mean()))
    assert list(table.stderr) == pytest.approx(list(math.sqrt(2) * expected.sem(ddof=0)))


def test_toc_and_its_areas_match_brute_force():
    model = Oracle(*draw(2000), fold=0)
    ordered = model.scores_.sort_values("effect", ascending=False).effect_score.to_numpy()
    counts = np.arange(1, 2001)
    toc = ordered.cumsum() / counts - ordered.mean()
    ranking = model.ranking()
    assert list(ranking.curve.value) == pytest.approx(list(toc[99::100]), abs=1e-9)
    assert ranking.autoc.value == pytest.approx(toc.mean(), rel=0.005)
    assert ranking.qini.value == pytest.approx(np.mean(toc * counts / 2000), rel=0.005)


def test_areas_find_their_exact_values():
    # For an effect uniform on (0, 2), the TOC at q is 1 - q.
    ranking = Oracle(*draw(100_000)).ranking()
    for estimate, exact in ((ranking.autoc, 1 / 2), (ranking.qini, 1 / 6)):
        assert abs(estimate.value - exact) < 2.5 * estimate.stderr < 0.15 * exact


def test_a_whole_weight_counts_like_copies_of_its_row():
    copies = np.random.default_rng(0).integers(4, size=1000)
    weighted = Oracle(*draw(1000), lambda X: X.x0.round(1), weight=copies, cluster=np.arange(1000))
    repeated = Oracle(*draw(1000))
    repeated.keep_only(scores=weighted.scores_.loc[np.arange(1000).repeat(copies)].assign(weight=1))
    for table in (lambda model: model.ranking().curve[:0.95], lambda m: m.calibration().quantiles):
        pd.testing.assert_frame_equal(table(weighted), table(repeated))
    assert weighted.ranking().autoc.interval() == pytest.approx(repeated.ranking().autoc.interval())


def test_importance_is_each_columns_share_of_an_additive_effect():
    data, truth = draw(5000)
    data["X"] = data["X"].assign(city=pd.Categorical(np.where(data["X"].x3 > 0, "a", "b")))

    def predict(X):
        return 3 * X.x1 + X.x0 + (X.city == "a")

    table = Oracle(data, truth, predict).importance()
    assert list(table.index[:3]) == ["x1", "x0", "city"]
    assert list(table.change) == pytest.approx([3**0.5, 3**-0.5, 0.5, 0, 0], rel=0.05)
    assert table.share.sum() == pytest.approx(1)
    weighted = Oracle(data, truth, predict, weight=1.0 * (data["X"].x1 > 0)).importance()
    assert weighted.change["x1"] == pytest.approx(3**0.5 / 2, rel=0.05)


def test_importance_covers_every_column_of_a_wide_table():
    data, truth = draw(500)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 60))).add_prefix("noise")
    table = Oracle(data | {"X": noise.join(data["X"])}, truth).importance()
    assert (len(table), table.share["x0"]) == (64, 1)
