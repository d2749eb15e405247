import numpy as np
import pytest
import torch
from fits import error, fit, rdl1_regression, study
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor

from ivdl_torch import InputError


@pytest.fixture(scope="module")
def small():
    data, known = study(400)
    data["X"] = data["X"] * [1000, 0.01, 1] + [5e4, 0, -3]
    data["sample_weight"] = np.random.default_rng(0).uniform(0.5, 2, 400)
    return data["X"], fit(data, known, method="rdl1", final="linear")


@pytest.fixture(scope="module")
def curved():
    return fit(study(6000, effect=bowl)[0], final="linear")


def bowl(X):
    return 3 * X.x0**2


def test_linear_is_weighted_least_squares_in_the_users_units(small):
    X, model = small
    reference = LinearRegression().fit(X / X.std(), *rdl1_regression(model))
    expected = [reference.intercept_, *reference.coef_ / X.std()]
    assert model.coefficients().tolist() == pytest.approx(expected, rel=1e-4)
    assert list(model.coefficients().index) == ["intercept", "x0", "x1", "x2"]
    assert model.effect(X) == pytest.approx(reference.predict(X / X.std()), abs=1e-4)


def test_lasso_matches_scikit_learn_at_its_chosen_penalty(small):
    X, model = small[0], small[1].refit(final="lasso")
    target, weight = rdl1_regression(model)
    spread = np.sqrt(np.diag(np.cov(X.T, aweights=weight, ddof=0)))
    penalty = model.summary().to_dict()["choices"]["penalty"] * model.schema_.outcome_scale
    reference = Lasso(penalty, tol=1e-10).fit(X / spread, target, weight)
    assert model.coefficients()[1:].tolist() == pytest.approx(reference.coef_ / spread, rel=1e-3)
    assert 0 < model.coefficients()["x0"] < small[1].coefficients()["x0"]


def test_kernel_ridge_solves_the_exact_system_with_a_free_intercept(small):
    X, model = small[0], small[1].refit(final="kernel_ridge")
    chosen, (target, weight) = model.summary().to_dict()["choices"], rdl1_regression(model)
    kernel = rbf_kernel(model.encode(X).astype(float), gamma=0.5 / chosen["bandwidth"] ** 2)
    ones, ridge = np.ones((400, 1)), np.diag(chosen["penalty"] * weight.sum() / weight)
    solution = np.linalg.solve(np.block([[kernel + ridge, ones], [ones.T, 0]]), [*target, 0])
    assert model.effect(X) == pytest.approx(kernel @ solution[:-1] + solution[-1], abs=1e-3)


def test_local_linear_is_a_kernel_weighted_fit_around_each_row(small):
    X, model = small[0], small[1].refit(final="local_linear")
    bandwidth, features = model.summary().to_dict()["choices"]["bandwidth"], model.encode(X)
    target, weight = rdl1_regression(model)
    for row in range(3):
        near = weight * rbf_kernel(features, features[[row]], gamma=0.5 / bandwidth**2)[:, 0]
        expected = LinearRegression().fit(features - features[row], target, near).intercept_
        assert model.effect(X[row : row + 1]) == pytest.approx([expected], abs=0.01)


@pytest.mark.parametrize(
    "final",
    [
        "auto",
        "mlp",
        "kernel_ridge",
        "local_linear",
        DecisionTreeRegressor(max_depth=4, min_samples_leaf=200),
        RandomForestRegressor(10, min_samples_leaf=150),
        make_pipeline(PolynomialFeatures(), Ridge()),
        GridSearchCV(make_pipeline(PolynomialFeatures(), Ridge()), {"ridge__alpha": [1, 9]}, cv=2),
        torch.nn.Sequential(torch.nn.LazyLinear(16), torch.nn.Tanh(), torch.nn.LazyLinear(1)),
    ],
    ids=lambda final: final if isinstance(final, str) else type(final).__name__,
)
def test_each_flexible_last_stage_finds_a_curve_that_a_line_misses(curved, final):
    assert error(curved, bowl) > 0.7
    assert error(curved.refit(final=final), bowl) < 0.25


def test_a_refit_equals_a_fresh_fit_and_leaves_the_first_model_alone():
    data, _ = study(500)
    first = fit(data, final="linear")
    before = first.effect(data["X"])
    again = first.refit(final="auto", method="rdl1", weighting="inverse_propensity")
    fresh = fit(data, method="rdl1", weighting="inverse_propensity")
    assert np.array_equal(again.effect(data["X"]), fresh.effect(data["X"]))
    assert np.array_equal(first.effect(data["X"]), before)
    assert again.ate() == first.ate()
    with pytest.raises(InputError, match="folds"):
        first.refit(folds=3)


@pytest.mark.parametrize(
    ("final", "cause"),
    [
        (KNeighborsRegressor(), "sample_weight"),
        (LogisticRegression(), "regressor"),
        (torch.nn.Linear(7, 1), r"\(rows, 3\)"),
        (torch.nn.Linear(3, 2), "shape"),
        ("liner", "linear"),
    ],
)
def test_a_last_stage_that_cannot_serve_is_refused(final, cause):
    with pytest.raises(InputError, match=cause):
        fit(study(100)[0], final=final)


def test_precision_weights_do_not_tilt_the_average_over_a_control():
    rng = np.random.default_rng(0)
    X, control, hidden = rng.uniform(-1, 1, (3, 15_000))
    z = rng.integers(2, size=15_000)
    a = hidden < -0.9 + z * np.where(control > 0, 1.8, 0.6)
    y = (1 + X + 2 * np.sign(control)) * a + hidden
    data = {"X": X[:, None], "y": y, "treatment": a, "instrument": z, "controls": control[:, None]}
    # Weights of δ² would give 2.6 here.
    assert fit(data, final="linear").coefficients()["intercept"] == pytest.approx(1, abs=0.15)
