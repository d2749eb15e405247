"""The eight methods of the paper's simulations, on forest nuisances that they share.

Each takes the study, its nuisance values and a seed, and returns its ``effect(X)``.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from econml.grf import CausalForest, CausalIVForest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.svm import LinearSVC
from stochtree import BARTModel

import ivdl_torch
from benchmarks.peers import Effect
from ivdl_torch.datasets import Simulation
from ivdl_torch.functional import floor_compliance

Values = dict[str, np.ndarray]

TREES = 100
MARGIN = ivdl_torch.Clipping().propensity
KNOWN = ("outcome_0", "outcome_1", "uptake_0", "uptake_1", "compliance", "preliminary")


def forest_mean(X: np.ndarray, target: np.ndarray, rows: np.ndarray, seed: int) -> np.ndarray:
    """A forest's mean for every row. The ``rows`` that train it get their out-of-bag value."""
    forest = RandomForestRegressor(
        TREES, min_samples_leaf=5, max_features=2, oob_score=True, random_state=seed
    )
    mean = forest.fit(X[rows], target[rows]).predict(X)
    mean[rows] = forest.oob_prediction_
    return mean


def linear_mean(X: np.ndarray, target: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return LinearRegression().fit(X[rows], target[rows]).predict(X)


def shared_nuisances(design: str, data: Simulation, seed: int) -> Values:
    """Every nuisance at every row, with the one that the setting makes wrong on purpose."""
    X, y, a, z = data.X, data.y, data.treatment, data.instrument
    forest, everyone = partial(forest_mean, X, seed=seed), np.ones(len(y), bool)
    outcome = partial(linear_mean, X) if design == "setting_3" else forest
    values = {"y": forest(y, everyone), "a": forest(a, everyone), "z": forest(z, everyone)}
    for arm in (0, 1):
        values[f"outcome_{arm}"] = outcome(y, z == arm)
        values[f"uptake_{arm}"] = forest(a, z == arm)
        values[f"outcome_at_treatment_{arm}"] = outcome(y, a == arm)
    propensity = np.full(len(y), 0.5) if design == "setting_4" else values["z"]
    # δ is the instrument's effect on the treatment, so a causal forest estimates it.
    first_stage = CausalForest(TREES, min_samples_leaf=5, n_jobs=1, random_state=seed)
    compliance = first_stage.fit(X, z - values["z"], a - values["a"]).oob_predict(X).ravel()
    # A forest can put δ next to zero, so every method gets the library's floor on it.
    floor = ivdl_torch.Clipping().compliance * np.abs(compliance).mean()
    compliance = floor_compliance(torch.tensor(compliance), floor).numpy()
    return values | {
        "propensity": propensity.clip(MARGIN, 1 - MARGIN),
        "compliance": compliance,
        "preliminary": (values["outcome_1"] - values["outcome_0"]) / compliance,
    }


def bart(data: Simulation, values: Values, seed: int) -> Effect:
    """A model of the outcome for each treatment. It assumes that nothing is hidden."""
    untreated, treated = BARTModel(), BARTModel()
    sampler = {"random_seed": seed, "num_threads": 1, "keep_every": 2}
    for model, rows in ((untreated, data.treatment == 0), (treated, data.treatment == 1)):
        model.sample(data.X[rows], data.y[rows], num_mcmc=50, general_params=sampler)
    mean = partial(BARTModel.predict, type="mean", terms="y_hat")
    return lambda X: mean(treated, X) - mean(untreated, X)


def robust_direct(data: Simulation, values: Values, seed: int) -> Effect:
    """Meng and Qiao's robust direct learning. It too assumes that nothing is hidden."""
    chance = values["a"].clip(MARGIN, 1 - MARGIN)
    main_effect = (values["outcome_at_treatment_0"] + values["outcome_at_treatment_1"]) / 2
    target = 2 * (2 * data.treatment - 1) * (data.y - main_effect)
    weight = 1 / np.where(data.treatment, chance, 1 - chance)
    return LinearRegression().fit(data.X, target, weight).predict


def multiply_robust_score(data: Simulation, values: Values) -> np.ndarray:
    """``Δ̃ + s (y - μ₀ - Δ̃ (a - p₀)) / (δ π_Z)``, whose mean given x is the effect."""
    preliminary, propensity = values["preliminary"], values["propensity"]
    surprise = data.y - values["outcome_0"] - preliminary * (data.treatment - values["uptake_0"])
    signed_chance = np.where(data.instrument, propensity, propensity - 1)
    return preliminary + surprise / (values["compliance"] * signed_chance)


def mriv(data: Simulation, values: Values, seed: int) -> Effect:
    """Frauen and Feuerriegel's regression on the multiply robust score."""
    return LinearRegression().fit(data.X, multiply_robust_score(data, values)).predict


def ipw_mr(data: Simulation, values: Values, seed: int) -> Effect:
    """Cui and Tchetgen Tchetgen's weighted classifier. Only the sign of its output has meaning."""
    score = multiply_robust_score(data, values)
    classifier = LinearSVC(loss="hinge", max_iter=100_000, random_state=seed)
    return classifier.fit(data.X, score > 0, np.abs(score) / np.abs(score).mean()).decision_function


def causal_forest(data: Simulation, values: Values, seed: int) -> Effect:
    """An instrumental forest, centred as grf's is. No setting gives it a wrong nuisance."""
    forest = CausalIVForest(4 * TREES, min_samples_leaf=5, n_jobs=1, random_state=seed)
    treatment, instrument = data.treatment - values["a"], data.instrument - values["z"]
    forest.fit(data.X, treatment, data.y - values["y"], Z=instrument)
    return lambda X: forest.predict(X).ravel()


def direct(data: Simulation, values: Values, seed: int, *, method: str, **known: float) -> Effect:
    """One of the paper's own estimators, with its weights and a linear last stage."""
    model = ivdl_torch.IVDL(
        method=method, final="linear", weighting="inverse_propensity", random_state=seed
    )
    return model.fit(
        data.X,
        data.y,
        treatment=data.treatment,
        instrument=data.instrument,
        instrument_propensity=values["propensity"],
        nuisance_values={name: values[name] for name in KNOWN} | known,
    ).effect


METHODS: dict[str, Callable[[Simulation, Values, int], Effect]] = {
    "BART": bart,
    "RD": robust_direct,
    "IPW-MR": ipw_mr,
    "CF": causal_forest,
    "MRIV": mriv,
    # The library's dl centres the outcome. The paper's takes nothing from it.
    "IV-DL": partial(direct, method="rdl1", mean_outcome=0),
    "IV-RDL1": partial(direct, method="rdl1"),
    "IV-RDL2": partial(direct, method="rdl2"),
}
