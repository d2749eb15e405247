"""A small study with a hidden confounder and an effect of 1 + x0, and quick ways to fit it."""

import warnings

import numpy as np
import pandas as pd

from ivdl_torch import IVDL, IVDLWarning


def study(n=2000, seed=0, effect=lambda X: 1 + X.x0, share=0.5):
    """``fit``'s arguments, and the true nuisance values."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["x0", "x1", "x2"])
    hidden, z = rng.uniform(size=n), rng.uniform(size=n) < share
    a, tau, base = hidden < 0.15 + 0.6 * z, np.asarray(effect(X)), X.x1.to_numpy()
    y = tau * a + base + 2 * (0.5 - hidden) + 0.5 * rng.normal(size=n)
    known = {"propensity": share, "uptake_0": 0.15, "uptake_1": 0.75}
    known |= {"outcome_0": base + 0.15 * tau, "outcome_1": base + 0.75 * tau}
    return {"X": X, "y": y, "treatment": a.astype(int), "instrument": z.astype(int)}, known


def fit(data, known=None, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IVDLWarning)
        return IVDL(**{"random_state": 0} | settings).fit(**data, nuisance_values=known)


def error(model, effect=lambda X: 1 + X.x0):
    X = study(2000, seed=99)[0]["X"]
    return np.mean((model.effect(X) - effect(X)) ** 2)


def rdl1_regression(model):
    """The target and weights of an ``rdl1`` fit, worked out again from its nuisance values."""
    rows = model.scores_
    residual = rows.outcome - (rows.outcome_0 + rows.outcome_1) / 2
    target = 2 * np.where(rows.instrument, residual, -residual) / rows.compliance
    weight = rows.compliance**2 * np.where(rows.instrument, 1 - rows.propensity, rows.propensity)
    return target.to_numpy(), (weight * rows.weight).to_numpy()
