"""Studies with an effect of 1, in the shapes that real ones have."""

import numpy as np
import pandas as pd


def trial(n, seed=0, odds=0.5, extra=0.0, instrument=None):
    """``fit``'s arguments. ``extra`` is added to the outcome."""
    random = np.random.default_rng([seed, 1])
    X = pd.DataFrame(random.uniform(-1, 1, (n, 2)), columns=["a", "b"])
    hidden, coin = random.random((2, n))
    z = (coin < odds if instrument is None else instrument).astype(int)
    t = (hidden < 0.15 + 0.5 * z).astype(int)
    y = t + X["b"].to_numpy() + 3 * (0.5 - hidden) + random.normal(size=n) + extra
    return {"X": X, "y": y, "treatment": t, "instrument": z}


def lotteries(n, count, seed=0):
    """The arguments, and each row's lottery. Its odds and its outcome go together."""
    random = np.random.default_rng([seed, 2])
    lottery = random.permutation(n) % count
    odds = random.uniform(0.15, 0.85, count)[lottery]
    return trial(n, seed, odds, 4 * (odds - 0.5)), lottery


def fixed_effects(data, lottery):
    """Two-stage least squares within the lotteries: the estimate and its error."""
    frame = data["X"].assign(y=data["y"], t=data["treatment"], z=data["instrument"])
    within = frame - frame.groupby(lottery).transform("mean")
    X, roles = within[list(data["X"])].to_numpy(), within[["y", "t", "z"]].to_numpy()
    y, t, z = (roles - X @ np.linalg.lstsq(X, roles, rcond=None)[0]).T
    value, spare = z @ y / (z @ t), len(y) - len(set(lottery)) - X.shape[1] - 1
    return value, np.linalg.norm(z * (y - value * t)) / abs(z @ t) * (len(y) / spare) ** 0.5
