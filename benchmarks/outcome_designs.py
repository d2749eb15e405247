"""Trials with known effects whose outcomes are censored, missing, rare or many."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

HORIZON = 5


class Trial(NamedTuple):
    """``roles`` are the arguments of ``fit``, and ``complete`` the outcome that nothing hid."""

    roles: dict[str, Any]
    complete: np.ndarray
    effect: np.ndarray


def choices(random: np.random.Generator, n_rows: int) -> tuple[dict[str, Any], np.ndarray]:
    """The covariates, a coin and a confounded choice, and its hidden cause."""
    X, hidden = random.normal(size=(n_rows, 4)), random.normal(size=n_rows)
    offer = random.random(n_rows) < 0.5
    treatment = random.random(n_rows) < 0.4 * expit(2 * hidden) + 0.6 * offer
    return {"X": X, "treatment": treatment, "instrument": offer}, hidden


def drop_out(
    random: np.random.Generator,
    n_rows: int = 20_000,
    survival: str = "restricted_mean",
    months: bool = False,
) -> Trial:
    """The treated and the hardy drop out sooner.

    With ``months``, times are whole steps of a quarter, and a third of those with the offer are
    seen for only a year.
    """
    roles, hidden = choices(random, n_rows)
    X, treatment = roles["X"], roles["treatment"]
    gain = 0.4 + 0.4 * np.tanh(2 * X[:, 1])
    time = random.exponential(4 * np.exp(0.5 * X[:, 0] + 0.4 * hidden + gain * treatment))
    seen = random.exponential(12 * np.exp(-0.4 * X[:, 0] - 0.7 * treatment)).clip(max=7)
    if months:
        seen = np.where(
            roles["instrument"] & (random.random(n_rows) < 1 / 3), seen.clip(max=1), seen
        )
        time, seen = np.ceil(4 * time) / 4, np.ceil(4 * seen) / 4
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    def mean_outcome(shift: np.ndarray | float) -> np.ndarray:
        means = 4 * np.exp((0.5 * X[:, 0] + shift)[:, None] + 0.4 * nodes)
        alive = np.exp(-HORIZON / means)
        lifetime = 0.25 / -np.expm1(-0.25 / means) if months else means
        values = lifetime * (1 - alive) if survival == "restricted_mean" else alive
        return values @ weights / weights.sum()

    complete = time.clip(max=HORIZON) if survival == "restricted_mean" else 1.0 * (time > HORIZON)
    roles |= {"y": np.minimum(time, seen), "event": time <= seen}
    return Trial(roles, complete, mean_outcome(gain) - mean_outcome(0.0))


def no_answer(random: np.random.Generator, n_rows: int = 5000) -> Trial:
    """Those who gain most, and the untreated, answer the survey least."""
    roles, hidden = choices(random, n_rows)
    X, treatment = roles["X"], roles["treatment"]
    effect = 1 + X[:, 0]
    complete = effect * treatment + abs(X[:, 1]) + hidden + random.normal(size=n_rows)
    is_seen = random.random(n_rows) < expit(0.5 - X[:, 0].clip(-2, 2) + 0.6 * treatment)
    return Trial(roles | {"y": np.where(is_seen, complete, np.nan)}, complete, effect)


def relapse(random: np.random.Generator, n_rows: int = 5000) -> Trial:
    """The treatment halves each person's risk."""
    roles, hidden = choices(random, n_rows)
    risk = 0.6 * expit(roles["X"][:, 0] + hidden)
    y = random.random(n_rows) < risk * (1 - roles["treatment"] / 2)
    return Trial(roles | {"y": y}, y, -risk / 2)


def metrics(random: np.random.Generator, n_rows: int = 20_000, count: int = 20) -> Trial:
    """Correlated outcomes. The treatment changes the first five, and no other."""
    roles, hidden = choices(random, n_rows)
    X, place = roles["X"], np.arange(count)
    effect = (place < 5) * (1 + np.tanh(2 * X[:, place % 2]))
    noise = hidden[:, None] + random.normal(size=(n_rows, count))
    y = effect * roles["treatment"][:, None] + np.sin(X[:, place % 4]) + noise
    return Trial(roles | {"y": y}, y, effect)
