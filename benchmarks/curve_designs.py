"""Doses with a known response: the field's two benchmarks, and one whose bend varies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Curve = Callable[[np.ndarray], np.ndarray]
SHAPES: dict[str, Curve] = {
    "abs": np.abs,
    "sin": np.sin,
    "step": lambda dose: np.where(dose < 0, 1.0, 2.5),
    "linear": lambda dose: dose,
}


class Doses(NamedTuple):
    """``fit``'s arguments, and the ``truth`` at the points that judge a fit, over ``variance``."""

    roles: dict[str, Any]
    X: Any
    dose: np.ndarray
    truth: np.ndarray
    variance: float = 1.0


def low_dimensional(shape: str, random: np.random.Generator, n_rows: int = 4000) -> Doses:
    """Bennett, Kallus and Schnabel's (2019). The second instrument is noise."""
    z, (hidden, error, noise) = (
        random.uniform(-3, 3, (2 * n_rows, 2)),
        random.normal(size=(3, 2 * n_rows)),
    )
    dose = z[:, 0] + hidden + 0.1 * error
    truth = SHAPES[shape](dose)
    y = (truth + 2 * hidden + 0.1 * noise)[:n_rows]
    roles = {"X": None, "y": y, "treatment": dose[:n_rows], "instrument": z[:n_rows]}
    return Doses(roles, None, dose[n_rows:], truth[n_rows:], y.var())


def demand(random: np.random.Generator, n_rows: int) -> Doses:
    """Hartford and others' (2017), in its noisy version. Sales are linear in the price."""

    def season(time: np.ndarray) -> np.ndarray:
        return 2 * ((time - 5) ** 4 / 600 + np.exp(-4 * (time - 5) ** 2) + time / 10 - 2)

    def sales(price: np.ndarray, time: np.ndarray, kind: np.ndarray) -> np.ndarray:
        return ((10 + price) * kind * season(time) - 2 * price + 292.1) / 158

    time, kind = random.uniform(0, 10, n_rows), random.integers(1, 8, n_rows)
    cost, shock, noise = random.normal(size=(3, n_rows))
    price = 25 + (cost + 3) * season(time) + shock
    y = sales(price, time, kind) + 0.9 * shock + 0.19**0.5 * noise
    X = pd.DataFrame({"time": time, "kind": kind})
    axes = np.linspace(10, 25, 20), np.linspace(0, 10, 20), np.arange(1, 8)
    grid = [each.ravel() for each in np.meshgrid(*axes)]
    points = pd.DataFrame({"time": grid[1], "kind": grid[2]})
    return Doses(
        {"X": X, "y": y, "treatment": price, "instrument": cost}, points, grid[0], sales(*grid)
    )


def saturation(random: np.random.Generator, n_rows: int = 10_000) -> Doses:
    """More helps up to a point and then harms, far more sharply for some than for others."""
    X, (hidden, noise) = random.normal(size=(2 * n_rows, 3)), random.normal(size=(2, 2 * n_rows))
    z = random.uniform(-2.5, 2.5, 2 * n_rows)
    dose = z + 0.3 * X[:, 1] + 0.7 * hidden
    sharpness = 0.25 + 0.25 * np.tanh(2 * X[:, 0])
    truth = (1 + 0.3 * X[:, 2]) * dose - sharpness * dose**2 + np.cos(X[:, 1])
    columns = {"X": X, "y": truth + hidden + 0.5 * noise, "treatment": dose, "instrument": z}
    roles = {name: each[:n_rows] for name, each in columns.items()}
    return Doses(roles, X[n_rows:], dose[n_rows:], truth[n_rows:])


DESIGNS: dict[str, Callable[[np.random.Generator], Doses]] = {
    **{shape: partial(low_dimensional, shape) for shape in SHAPES},
    **{f"demand {n_rows}": partial(demand, n_rows=n_rows) for n_rows in (1000, 5000, 10_000)},
    "saturation": saturation,
}
