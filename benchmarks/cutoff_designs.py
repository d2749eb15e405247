"""Regression discontinuities with known effects, which vary with the covariates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Discontinuity(NamedTuple):
    """A study whose cutoff is 0. ``late`` is the mean effect of the compliers there."""

    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    running: np.ndarray
    effect: np.ndarray
    late: float


def scholarship(random: np.random.Generator, n_rows: int) -> Discontinuity:
    """Uptake rises by 55 points, and the trend bends in opposite ways on the two sides."""
    X, (hidden, luck, noise) = random.normal(size=(n_rows, 5)), random.normal(size=(3, n_rows))
    running = 0.4 * X[:, 0] + luck
    above = running >= 0
    treatment = random.random(n_rows) < 0.4 * expit(2 * hidden + running) + 0.55 * above
    effect = 1 + np.sin(1.5 * X[:, 1]) + (X[:, 2] > 0.5)
    trend = 1.5 * running + np.sin(2 * running) + 0.5 * running**2 * (2 * above - 1)
    y = effect * treatment + trend + X[:, 0] + abs(X[:, 3]) + hidden + noise
    return Discontinuity(X, y, treatment, running, effect, 1.3085)


def tutoring(random: np.random.Generator, n_rows: int) -> Discontinuity:
    """A score in whole points. Those below the cutoff are offered the treatment."""
    X, (hidden, luck, noise) = random.normal(size=(n_rows, 5)), random.normal(size=(3, n_rows))
    running = np.round(5 + 8 * X[:, 0] + 15 * luck)
    treatment = random.random(n_rows) < 0.3 * expit(2 * hidden) + 0.6 * (running < 0)
    effect = 0.5 + np.tanh(2 * X[:, 1])
    y = effect * treatment + 3 * expit(running / 12 - 0.5) + X[:, 2] ** 2 + hidden + noise
    return Discontinuity(X, y, treatment, running, effect, 0.5)


def election(random: np.random.Generator, n_rows: int) -> Discontinuity:
    """A sharp design, whose effect varies with a column that the margin follows."""
    X, (luck, noise) = random.normal(size=(n_rows, 3)), random.normal(size=(2, n_rows))
    running = 0.1 + 0.2 * X[:, 0] + 0.2 * luck
    effect, treatment = 1 + X[:, 0], running >= 0
    y = effect * treatment + np.sin(4 * running) + np.cos(X[:, 1]) + (1 + running**2) * noise
    return Discontinuity(X, y, treatment, running, effect, 0.75)


DESIGNS: dict[str, tuple[Callable[[np.random.Generator, int], Discontinuity], int]] = {
    "scholarship": (scholarship, 50_000),
    "tutoring": (tutoring, 10_000),
    "election": (election, 5000),
}
