"""Three EconML estimators, set up by hand and the same on every design.

Each function fits one and returns its ``effect(X)``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from econml.grf import CausalIVForest
from econml.iv.dr import DRIV, LinearDRIV
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import KFold, cross_val_predict

from ivdl_torch.datasets import Simulation

Effect = Callable[[np.ndarray], np.ndarray]


def linear_driv(data: Simulation, seed: int, threads: int = 1, **changes: Any) -> Effect:
    """Doubly robust IV with a linear effect and linear nuisances."""
    model = LinearDRIV(
        model_y_xw=RidgeCV(),
        model_t_xw=LogisticRegression(max_iter=1000),
        model_z_xw=LogisticRegression(max_iter=1000),
        model_t_xwz=LogisticRegression(max_iter=1000),
        model_tz_xw=RidgeCV(),
        prel_cate_approach="dmliv",
        discrete_treatment=True,
        discrete_instrument=True,
        cv=5,
        cov_clip=0.02,
        random_state=seed,
        **changes,
    )
    return _fit(model, data)


def tuned_linear_driv(data: Simulation, seed: int, threads: int = 1) -> Effect:
    """The same, reweighted, and with the intercept that its preliminary effect lacks by default."""
    return linear_driv(data, seed, threads, flexible_model_effect=RidgeCV(), opt_reweighted=True)


def driv(data: Simulation, seed: int, threads: int = 1) -> Effect:
    """Doubly robust IV with LightGBM at every stage."""
    n_rows = len(data.y)
    nuisance = boosting(n_rows, seed, threads)
    small = nuisance | {"n_estimators": 100, "num_leaves": 8}
    model = DRIV(
        model_y_xw=LGBMRegressor(**nuisance),
        model_t_xw=LGBMClassifier(**nuisance),
        model_z_xw=LGBMClassifier(**nuisance),
        model_tz_xw=LGBMRegressor(**nuisance),
        flexible_model_effect=LGBMRegressor(**small),
        model_final=LGBMRegressor(**small | {"min_child_samples": max(20, n_rows // 200)}),
        opt_reweighted=True,
        fit_cate_intercept=False,
        discrete_treatment=True,
        discrete_instrument=True,
        random_state=seed,
    )
    return _fit(model, data)


def causal_iv_forest(data: Simulation, seed: int, threads: int = 1) -> Effect:
    """An instrumental forest on the outcome, treatment and instrument less their means at x."""
    n_rows = len(data.y)
    mean = LGBMRegressor(**boosting(n_rows, seed, threads))
    folds = KFold(5, shuffle=True, random_state=seed)
    y, treatment, instrument = (
        target - cross_val_predict(mean, data.X, target, cv=folds)
        for target in (data.y, data.treatment, data.instrument)
    )
    forest = CausalIVForest(
        n_estimators=200,
        min_samples_leaf=max(15, n_rows // 400),
        max_features=0.5,
        n_jobs=threads,
        random_state=seed,
    ).fit(data.X, treatment, y, Z=instrument)
    return lambda X: forest.predict(X).ravel()


def boosting(n_rows: int, seed: int, threads: int) -> dict[str, Any]:
    trees, leaves = (100, 6) if n_rows <= 20_000 else (200, 31)
    return {
        "n_estimators": trees,
        "num_leaves": leaves,
        "learning_rate": 0.05,
        "min_child_samples": max(20, n_rows // 500),
        "n_jobs": threads,
        "random_state": seed,
        "verbose": -1,
    }


def _fit(model: Any, data: Simulation) -> Effect:
    model.fit(data.y, data.treatment, Z=data.instrument, X=data.X, inference=None)
    return model.effect


PEERS = {"linear_driv": linear_driv, "driv": driv, "causal_iv_forest": causal_iv_forest}
