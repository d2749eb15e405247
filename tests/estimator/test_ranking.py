import numpy as np
import pytest
import sklearn
from fits import fit, study
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

from ivdl_torch import IVDL, InputError, rank_models


def test_the_truth_ranks_above_a_constant_a_confounded_fit_and_a_noisy_one():
    train, held_out = study(6000, seed=1)[0], study(6000, seed=2)[0]
    X = held_out["X"]
    arms = [
        LinearRegression().fit(train["X"][chosen], train["y"][chosen]).predict(X)
        for chosen in (train["treatment"] == 0, train["treatment"] == 1)
    ]
    candidates = {
        "constant": 1.0,
        "confounded": arms[1] - arms[0],
        "truth": lambda X: 1 + X.x0,
        "noisy": 1 + X.x0 + np.random.default_rng(0).normal(0, 0.5, len(X)),
    }
    table = rank_models(candidates, **held_out)
    assert table.index[0] == "truth"
    assert (table.gap > 2 * table.stderr)[1:].all()
    assert table.gap["constant"] == pytest.approx(1 / 3, abs=3 * table.stderr["constant"])


def test_models_are_scored_against_one_shared_target():
    train, held_out = study(1000, seed=1), study(1000, seed=2)[0]
    linear = fit(*train, final="linear")
    models = {"linear": linear, "tree": linear.refit(final=DecisionTreeRegressor())}
    scores = {name: model.score(**held_out) for name, model in models.items()}
    assert rank_models(models, **held_out).score.to_dict() == pytest.approx(scores)
    assert scores["linear"] > scores["tree"]


@pytest.mark.slow
def test_grid_search_finds_the_better_last_stage_through_metadata_routing():
    data, _ = study(1000)
    grid = {"final": [DecisionTreeRegressor(), "linear"], "network__steps": [10]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(IVDL(random_state=0), grid, cv=2, error_score="raise").fit(**data)
    assert search.best_params_["final"] == "linear"
    assert search.best_estimator_.network.steps == 10


def test_candidates_that_disagree_on_who_is_treated_are_refused():
    data, known = study(200)
    models = {value: fit(data, known, final="linear", treated_value=value) for value in (0, 1)}
    with pytest.raises(InputError, match="treated"):
        rank_models(models, **data)
