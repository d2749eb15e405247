import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.exceptions import NotFittedError
from study_designs import Oracle, draw, regress, samplings

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.estimator.model import IVDL
from ivdl_torch.inference.totals import Totals

SAMPLINGS = samplings(3000)


def with_columns(sampling=None, **columns):
    data, truth = draw(3000)
    return Oracle(data | {"X": data["X"].assign(**columns)}, truth, **sampling or {})


@pytest.fixture(scope="module", params=SAMPLINGS)
def model(request):
    return with_columns(
        SAMPLINGS[request.param],
        city=np.resize(["Oslo", "Lima", "Pune"], 3000),
        income=lambda X: 5e4 + 1e4 * X.x1**3,
    )


@pytest.mark.filterwarnings("error")
def test_group_averages_are_the_averages_of_the_groups_rows(model):
    ates, lates = model.ate_by("city", alpha=0.1), model.late_by("city", alpha=0.1)
    assert list(ates.index) == ["Lima", "Oslo", "Pune"]
    for city, rows in model.scores_.groupby(model.covariates_.city):
        reference, late = regress(rows, rows.effect_score), Totals.of(rows).late()
        found = ates.loc[city]
        assert (found.value, found.stderr) == pytest.approx((*reference.params, *reference.bse))
        assert found.share == pytest.approx(rows.weight.sum() / model.scores_.weight.sum())
        assert found.predicted == pytest.approx(np.average(rows.effect, weights=rows.weight))
        assert tuple(lates.loc[city, ["lower", "upper"]]) == pytest.approx(late.interval(0.1))
        assert lates.robust_set[city] == late.robust_set(0.1)


def test_groups_of_any_kind_add_up_to_the_ate(model):
    X = model.covariates_
    for by in ("x0", ["city", "x0"], X.x1.to_numpy(), list(X.x2 > 0), X[["x2", "x3"]]):
        table = model.ate_by(by, bins=2)
        assert table.rows.sum() == 3000
        assert table.share @ table.value == pytest.approx(model.ate().value)


def test_each_label_stays_with_its_own_rows():
    model = with_columns()
    X = model.covariates_
    keys = pd.DataFrame({"side": np.where(X.x0 > 0, "b", "a"), "high": (X.x1 > 0) * 1.0})
    keys = keys.mask(np.column_stack([X.x2 > 0.3, X.x3 > 0.3]))
    keys["side"] = pd.Categorical(keys.side, ["unused", "b", "a"])
    table = model.ate_by(keys)
    assert (len(table), table.index.names) == (9, ["side", "high"])
    for (side, high), found in table.iterrows():
        inside = (keys.side.isna() if pd.isna(side) else keys.side == side) & (
            keys.high.isna() if pd.isna(high) else keys.high == high
        )
        assert found.value == pytest.approx(model.scores_.effect_score[inside].mean())


def test_bins_are_ranges_and_missing_values_are_a_group():
    model = with_columns(x1=lambda X: X.x1.mask(X.x2 > 0.5))
    table, x1 = model.ate_by("x1", bins=3), model.covariates_.x1
    assert list(table.rows) == [*pd.qcut(x1, 3).value_counts(sort=False), x1.isna().sum()]
    assert table.index[0].right == pytest.approx(x1.quantile(1 / 3), abs=0.001)


def test_text_is_grouped_as_the_fit_read_it():
    model = with_columns(
        sex=np.resize(["Male", "female", " male", "FEMALE ", ""], 3000),
        size=np.resize(["10", "9", "9.0"], 3000),
        day=np.resize(["2024-01-02", "2023-12-31"], 3000),
    )
    assert list(model.ate_by("sex").rows) == [1200, 1200, 600]
    assert model.ate_by("size").rows.to_dict() == {9: 2000, 10: 1000}
    assert list(model.ate_by("day").index.year) == [2023, 2024]


def test_a_sample_of_the_rows_is_grouped_by_position():
    model = with_columns()
    side = (model.covariates_.x0 > 0).to_numpy()
    model.keep_only(scores=model.scores_[::2], covariates=model.covariates_[::2])
    expected = model.scores_.effect_score.groupby(side[::2]).mean()
    assert list(model.ate_by(side).value) == pytest.approx(list(expected))


def test_a_group_that_the_instrument_misses_gets_a_warning_and_an_unbounded_set():
    model = Oracle(*draw(3000, compliance=lambda X: np.where(X.x0 > 0, 0.5, 1e-3)))
    with pytest.warns(IVDLWarning, match=r"weak in 1 of 2 groups \(F = \d\.\d for False"):
        table = model.late_by(model.covariates_.x0 > 0)
    assert table.robust_set.iloc[0][0][0] == -math.inf


def test_grouping_by_the_treatment_warns():
    model = with_columns()
    with pytest.warns(IVDLWarning, match=r"not random within the group 0: 2\d\.\d% .* 50\.0%"):
        model.ate_by(model.scores_.treatment)


def test_projection_matches_statsmodels_in_the_users_units(model):
    X = model.covariates_
    design = pd.get_dummies(X[["x0", "income", "city"]], drop_first=True, dtype=float)
    reference = regress(model.scores_, model.scores_.effect_score, sm.add_constant(design), "HC3")
    table = model.projection(["x0", "income", "city"])
    assert list(table.index) == ["(intercept)", "x0", "income", "city=Oslo", "city=Pune"]
    assert list(table.value) == pytest.approx(list(reference.params), rel=1e-4)
    assert list(table.stderr) == pytest.approx(list(reference.bse), rel=1e-4)
    assert list(table.p_value) == pytest.approx(list(reference.pvalues), abs=0.005)


def test_projection_on_nothing_is_the_ate(model):
    assert model.projection([]).value.item() == pytest.approx(model.ate().value)


def test_projection_leaves_a_redundant_term_blank():
    table = with_columns(twice=lambda X: 2 * X.x0 + X.x1 + 1).projection(
        ["x0", "x1", "twice", "x2"]
    )
    assert table.loc["twice"].isna().all()
    pd.testing.assert_frame_equal(table.dropna(), with_columns().projection(["x0", "x1", "x2"]))


def test_projection_takes_controls_and_missing_values():
    data, truth = draw(3000)
    X = data["X"]
    controls = X[["x1"]].mask(X.x2 > 0.5)
    model = Oracle(data | {"X": X[["x0"]], "controls": controls}, truth)
    assert list(model.projection().index) == ["(intercept)", "x0"]
    seen = model.scores_[controls.x1.notna()]
    slope, intercept = np.polyfit(controls.x1.dropna(), seen.effect_score, 1)
    table = model.projection("x1").value
    assert (table["(intercept)"], table["x1"]) == pytest.approx((intercept, slope), rel=1e-4)


def test_a_coefficient_that_rests_on_one_cluster_claims_nothing():
    sampling = SAMPLINGS["clusters"]
    table = with_columns(sampling, alone=sampling["cluster"] == 0).projection(["x0", "alone"])
    assert list(np.isinf(table.stderr)) == [False, False, True]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.ate_by("X0"), "no covariate or control 'X0'. Did you mean 'x0'"),
        (lambda model: model.ate_by("x0"), "3,000 groups.*bins"),
        (lambda model: model.ate_by("x0", bins=0), "bins"),
        (lambda model: model.late_by(np.ones(2999)), "2,999 rows, but the fit used 3,000"),
        (lambda model: model.late_by(None), "by must hold"),
        (lambda model: model.projection(["x0", "age"]), "'age'"),
        (lambda model: model.projection(alpha=5), "alpha"),
        (lambda model: model.calibration(groups=1), "groups"),
        (lambda model: model.policy(budget=500), "budget"),
        (lambda model: model.policy(cost=math.nan), "cost"),
        (lambda model: model.policy_tree(depth=0), "depth"),
        (lambda model: model.subgroup_tree(min_share=5), "min_share"),
    ],
)
def test_a_bad_question_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask(with_columns())


def test_a_model_without_rows_says_so():
    model = with_columns()
    model.keep_only()
    with pytest.raises(InputError, match="loaded model"):
        model.calibration()
    with pytest.raises(NotFittedError):
        IVDL().projection()
