"""A doubly robust learner made of LightGBM models, each stopped by its own held-out loss."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, train_test_split

from ivdl_torch.datasets import Simulation

Table = np.ndarray | pd.DataFrame

NUISANCE = {"num_leaves": 31, "min_data_in_leaf": 50}
FINAL = {"num_leaves": 15, "min_data_in_leaf": 100}


@dataclass(frozen=True)
class Boosted:
    """The fitted effect function, the LATE with its standard error, and the ATE."""

    model: lightgbm.Booster
    late: float
    stderr: float
    ate: float

    def effect(self, X: Table) -> np.ndarray:
        return _predict(self.model, _frame(X))


def boosted(data: Simulation, seed: int) -> Boosted:
    X, z = _frame(data.X), data.instrument
    propensity, outcome, uptake = _nuisances(X, data, seed)
    variance = propensity * (1 - propensity)

    def score(target: np.ndarray, means: np.ndarray) -> np.ndarray:
        residual = target - np.where(z, means[1], means[0])
        return means[1] - means[0] + (z - propensity) / variance * residual

    outcome_score, uptake_score = score(data.y, outcome), score(data.treatment, uptake)
    late = outcome_score.mean() / uptake_score.mean()
    residual = outcome_score - late * uptake_score
    stderr = residual.std(ddof=1) / np.sqrt(len(z)) / abs(uptake_score.mean())

    compliance = uptake[1] - uptake[0]
    compliance = np.maximum(compliance, compliance.mean() / 5)
    target = late + residual / compliance
    model = _fit(X, target, "regression", FINAL, seed, weight=compliance**2 * variance)
    return Boosted(model, float(late), float(stderr), float(target.mean()))


def _nuisances(
    X: pd.DataFrame, data: Simulation, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Out of fold: the propensity, then the mean outcome and treatment with a row for each arm."""
    propensity, (outcome, uptake) = np.empty(len(X)), np.empty((2, 2, len(X)))
    targets = [(outcome, data.y, "regression"), (uptake, data.treatment, "binary")]
    for fitted, held in KFold(3, shuffle=True, random_state=seed).split(X):
        known, new, z = X.iloc[fitted], X.iloc[held], data.instrument[fitted]
        propensity[held] = _predict(_fit(known, z, "binary", NUISANCE, seed), new)
        for means, target, objective in targets:
            model = _fit(known.assign(instrument=z), target[fitted], objective, NUISANCE, seed)
            means[:, held] = [_predict(model, new.assign(instrument=arm)) for arm in (0, 1)]
    # A single overconfident leaf should not decide the average.
    return propensity.clip(0.02, 0.98), outcome, uptake


def _fit(
    X: pd.DataFrame,
    target: np.ndarray,
    objective: str,
    size: dict[str, Any],
    seed: int,
    weight: np.ndarray | None = None,
) -> lightgbm.Booster:
    weight = np.ones(len(X)) if weight is None else weight / weight.mean()
    training, stopping = (
        lightgbm.Dataset(X.iloc[rows], target[rows], weight=weight[rows])
        for rows in train_test_split(np.arange(len(X)), test_size=1 / 7, random_state=seed)
    )
    settings = {"objective": objective, "learning_rate": 0.1, "seed": seed, **size}
    return lightgbm.train(
        settings | {"num_threads": 1, "verbose": -1},
        training,
        num_boost_round=1000,
        valid_sets=[stopping],
        callbacks=[lightgbm.early_stopping(30, verbose=False)],
    )


def _predict(model: lightgbm.Booster, X: pd.DataFrame) -> np.ndarray:
    return model.predict(X, num_threads=1)


def _frame(X: Table) -> pd.DataFrame:
    """LightGBM splits a frame's category columns by sets of levels."""
    return pd.DataFrame(X).rename(columns=str)
