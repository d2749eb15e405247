import numpy as np
import pytest
import torch
from fits import error, fit, study
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC

from ivdl_torch import InputError

SCIKIT = {
    "propensity": LogisticRegression(),
    "outcome": LinearRegression(),
    "uptake": LogisticRegression(),
}


def line():
    module = torch.nn.Linear(3, 1)
    for parameter in module.parameters():
        torch.nn.init.zeros_(parameter)
    return module


@pytest.mark.parametrize(
    "nuisances",
    [
        {},
        SCIKIT,
        {"propensity": line(), "outcome": line(), "uptake": line()},
        {"compliance": "difference", "preliminary": "plug_in"},
        {"compliance": "direct", "mean_outcome": "direct"},
        dict.fromkeys(("compliance", "mean_outcome", "preliminary"), LinearRegression()),
    ],
)
def test_every_route_recovers_the_nuisances_and_the_effect(nuisances):
    data, known = study(4000)
    model = fit(data, final="linear", nuisances=nuisances)
    for name, truth in (known | {"compliance": 0.6}).items():
        assert np.abs(model.scores_[name] - truth).mean() < (0.1 if "outcome" in name else 0.04)
    assert error(model) < 0.03


def test_a_scikit_learn_nuisance_is_fitted_by_arm_on_the_other_folds():
    data, _ = study(500)
    rows, X = fit(data, final="linear", nuisances=SCIKIT).scores_, data["X"]
    train, test = (rows.fold != 1) & rows.instrument, rows.fold == 1
    expected = LinearRegression().fit(X[train], data["y"][train]).predict(X[test])
    assert rows.outcome_1[test].to_numpy() == pytest.approx(expected, abs=1e-5)
    assert rows.raw_compliance.to_numpy() == pytest.approx(rows.uptake_1 - rows.uptake_0, abs=1e-6)


def test_known_values_are_used_as_given():
    data, known = study(300)
    model = fit(data, known, final="linear")
    for name, values in known.items():
        assert model.scores_[name].to_numpy() == pytest.approx(values, abs=1e-6)
    assert model.history_ == {}


def test_a_classifier_serves_an_arm_in_which_no_one_is_treated():
    data, _ = study(500)
    data["treatment"] *= data["instrument"]
    assert fit(data, final="linear", nuisances=SCIKIT).scores_.uptake_0.max() == 0


def test_a_classifier_without_probabilities_is_refused():
    with pytest.raises(InputError, match=r"nuisances\.propensity.*predict_proba"):
        fit(study(100)[0], nuisances={"propensity": LinearSVC()})


def test_the_network_learns_an_interaction_that_the_additive_start_cannot():
    data, known = study(10_000)
    product = 3 * data["X"].x0 * data["X"].x2
    rows = fit(data | {"y": data["y"] + product}, final="linear").scores_
    assert np.var(rows.outcome_1 - known["outcome_1"] - product) < np.var(product) / 10
