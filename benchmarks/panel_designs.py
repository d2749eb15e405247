"""Panels with known effects, in which the instrument is valid only beside fixed effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Panel(NamedTuple):
    """A study that is clustered by the first column of ``absorb``. ``ate`` is the population's."""

    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    instrument: np.ndarray
    absorb: pd.DataFrame
    effect: np.ndarray
    ate: float

    @property
    def types(self) -> dict[str, str]:
        return {
            "instrument_type": "binary" if self.instrument.dtype == bool else "general",
            "treatment_type": "binary" if self.treatment.dtype == bool else "dose",
        }

    @property
    def roles(self) -> dict[str, Any]:
        roles = {name: getattr(self, name) for name in self._fields[:5]}
        return roles | {"groups": self.absorb.iloc[:, 0]}


def grid(units: int, periods: int) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    unit, period = np.divmod(np.arange(units * periods), periods)
    return unit, period, pd.DataFrame({"unit": unit, "period": period})


def rollout(random: np.random.Generator, units: int = 3000) -> Panel:
    """An offer reaches four fifths of the units, at a time that follows a trait and their level."""
    unit, period, absorb = grid(units, 10)
    traits, (hidden, noise) = random.normal(size=(units, 5)), random.normal(size=(2, len(unit)))
    start = np.round(5 - traits[:, 0] + 2 * random.normal(size=units)).clip(1, 9)
    level = 2 * random.normal(size=units) - 0.3 * start
    offer = (random.random(units) > 0.2)[unit] & (period >= start[unit])
    X, treatment = traits[unit], random.random(len(unit)) < 0.4 * expit(2 * hidden) + 0.6 * offer
    effect = 1 + np.sin(1.5 * X[:, 0]) + (X[:, 1] > 0.5)
    y = effect * treatment + level[unit] + random.normal(0.3, 0.5, 10).cumsum()[period]
    return Panel(X, y + hidden + noise, treatment, offer, absorb, effect, 1.3085)


def prices(random: np.random.Generator, units: int = 500) -> Panel:
    """A cost moves a price. Both follow the units' and the periods' effects, as two columns do."""
    unit, period, absorb = grid(units, 40)
    shared = random.normal(size=units)[unit] + random.normal(size=40)[period]
    X = random.normal(size=(len(unit), 5)) + np.outer(shared, [0.5, 0, 0.5, 0, 0])
    hidden, luck, noise = random.normal(size=(3, len(unit)))
    cost = shared + 0.5 * X[:, 2] + luck
    price = 0.7 * cost + shared + hidden
    effect = -1 + 0.5 * np.tanh(2 * X[:, 0]) - 0.4 * abs(X[:, 1])
    y = effect * price + 2 * shared + np.cos(X[:, 2]) + hidden + noise
    # The 40 periods are fixed, and their effects shift x₀, so the mean is that over these rows.
    return Panel(X, y, price, cost, absorb, effect, effect.mean())


def movers(random: np.random.Generator, units: int = 4000) -> Panel:
    """Workers, firms and years, unbalanced. The covariates change from year to year."""
    worker, year, _ = grid(units, 4)
    moves = random.random(len(worker)) < 0.25
    firm = random.integers(units // 20, size=len(worker))
    firm = firm[np.maximum.accumulate(np.arange(len(worker)) * (moves | (year == 0)))]
    level = random.normal(size=units)[worker] + random.normal(size=units // 20)[firm] + year / 2
    X, (hidden, noise) = random.normal(size=(len(year), 4)), random.normal(size=(2, len(year)))
    X[:, 1] += 0.5 * level
    offer = random.random(len(year)) < expit(0.7 * level - 0.5 + 0.5 * X[:, 2])
    treatment = random.random(len(year)) < 0.3 * expit(2 * hidden + level) + 0.65 * offer
    effect = 1 + np.tanh(2 * X[:, 0]) + 0.5 * (X[:, 3] ** 2 - 1).clip(max=3)
    y = effect * treatment + 2 * level + np.sin(X[:, 1]) + X[:, 2] + hidden + noise
    seen = random.random(len(year)) < 0.85
    absorb = pd.DataFrame({"worker": worker, "firm": firm, "year": year})[seen]
    columns = (each[seen] for each in (X, y, treatment, offer))
    return Panel(*columns, absorb.reset_index(drop=True), effect[seen], 0.9603)


def targeted(random: np.random.Generator, units: int = 3000) -> Panel:
    """One start, for most units, and more often for those that gain more."""
    unit, period, absorb = grid(units, 4)
    traits, (hidden, noise) = random.normal(size=(units, 3)), random.normal(size=(2, len(unit)))
    offer = (random.random(units) < expit(1 + 0.8 * traits[:, 0]))[unit] & (period >= 2)
    X, treatment = traits[unit], random.random(len(unit)) < 0.3 * expit(2 * hidden) + 0.65 * offer
    effect = 1 + X[:, 0]
    y = effect * treatment + random.normal(size=units)[unit] + period / 2 + hidden + noise
    return Panel(X, y, treatment, offer, absorb, effect, 1.0)


DESIGNS: dict[str, Callable[..., Panel]] = {"rollout": rollout, "prices": prices, "movers": movers}
DESIGNS["targeted"] = targeted
