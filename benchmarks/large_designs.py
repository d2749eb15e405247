"""Large tables of the kinds that real records have, where no model learns all of the confounding.

`LARGE` may be tuned on. `HELD_OUT` shows whether a gain carries over, for as long as nothing is.
"""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import softmax

from benchmarks.designs import Design, Study, observe, standardised


def _labels(name: str, codes: np.ndarray, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"{name}_{code}" for code in range(count)])


def _claims(random: Generator, n_rows: int) -> Study:
    """200 diagnosis codes, most of them rare, which go together through hidden frailties."""
    mix, weights = random.dirichlet(np.full(6, 0.5), 200).T, random.normal(0, 0.3, 200)
    pairs = [random.choice(40, 2, replace=False) for _ in range(60)]
    pair_weights = random.normal(size=60)
    rates = 0.25 * np.arange(1, 201) ** -0.6 * (random.exponential(size=(n_rows, 6)) @ mix)
    X = (random.random((n_rows, 200)) < rates).astype(float)
    risk = standardised(np.arcsinh(X @ weights + X[:, pairs].prod(2) @ pair_weights))
    effect = 0.7 + X[:, 0] + X[:, 2] * X[:, 3] - 0.7 * X[:, 5]
    return observe(random, X, lean=1.5 * risk, baseline=2 * risk, effect=effect)


def _waves(
    random: Generator, places: np.ndarray, count: int, top: float, decay: float
) -> np.ndarray:
    """A field of plane waves, whose frequencies are log-uniform from 1 to ``top``."""
    frequency = np.exp(random.uniform(0, np.log(top), count))
    angle, phase = random.uniform(0, 2 * np.pi, (2, count))
    directions = frequency * np.stack([np.cos(angle), np.sin(angle)])
    return standardised(np.sin(places @ directions + phase) @ frequency**-decay)


def _rough_map(random: Generator, n_rows: int) -> Study:
    """Two coordinates, over which the confounding has detail at every scale."""
    X = random.uniform(-1, 1, (n_rows, 6))
    terrain, gain = _waves(random, X[:, :2], 200, 60, 0.6), _waves(random, X[:, :2], 20, 5, 1)
    baseline = 2 * terrain + X[:, 2]
    return observe(random, X, lean=1.5 * terrain, baseline=baseline, effect=1 + 0.7 * gain)


def _pairs_of_ids(random: Generator, n_rows: int) -> Study:
    """How well a customer and a shop suit each other, which neither shows alone."""
    tastes, wares = random.normal(size=(400, 3)), random.normal(size=(100, 3))
    customer, shop = random.integers(400, size=n_rows), random.integers(100, size=n_rows)
    x = random.normal(size=(2, n_rows))
    X = pd.DataFrame({"x0": x[0], "x1": x[1]})
    X["customer"], X["shop"] = _labels("customer", customer, 400), _labels("shop", shop, 100)
    match = standardised((tastes[customer] * wares[shop]).sum(1))
    effect = 1 + 0.5 * x[1] + 0.5 * wares[shop, 0]
    return observe(random, X, lean=1.5 * match, baseline=1.5 * match + x[0], effect=effect)


def _histories(random: Generator, n_rows: int) -> Study:
    """A price over 40 days. What confounds is its volatility and its deepest fall."""
    size = np.exp(0.4 * random.normal(size=(n_rows, 1))) / 4
    steps = size * random.normal(size=(n_rows, 40))
    X = steps.cumsum(1)
    fall = (np.maximum.accumulate(X, axis=1) - X).max(1)
    risk = standardised(np.log(steps.std(1)) + np.log(0.1 + fall) / 2)
    baseline, effect = 2 * risk + 0.5 * X[:, 39], 1 + np.tanh(X[:, 39] - X[:, 31])
    return observe(random, X, lean=1.5 * risk, baseline=baseline, effect=effect)


def _deep_network(random: Generator, n_rows: int) -> Study:
    """A random network of three layers on 16 columns, of which much is left to learn."""
    X = units = random.normal(size=(n_rows, 16))
    for _ in range(3):
        mixed = standardised(units @ random.normal(size=(units.shape[1], 32)))
        units = np.tanh(1.5 * mixed + random.normal(0, 0.5, 32))
    shared = standardised(units @ random.normal(size=32))
    effect = 1 + 0.5 * X[:, 0] + 0.5 * np.tanh(X[:, 1] * X[:, 2])
    return observe(random, X, lean=1.5 * shared, baseline=2 * shared, effect=effect)


def _loans(random: Generator, n_rows: int) -> Study:
    """Skewed sums of money, which matter through a scorecard on their ratios."""
    wealth = random.normal(size=(n_rows, 1))
    X = np.exp(random.uniform(7, 11, 14) + 0.6 * wealth + 0.7 * random.normal(size=(n_rows, 14)))
    ratios = standardised(np.log(X[:, :6] / X[:, 6:12]))
    bands = np.digitize(ratios, [-1.2, -0.5, 0, 0.6, 1.3])
    points = random.normal(size=(3, 6, 6))
    cards = (points[card, bands[:, 2 * card], bands[:, 2 * card + 1]] for card in range(3))
    score = standardised(0.5 * sum(cards) + ratios.sum(1) / 2)
    effect = 1 + 0.6 * np.tanh(2 * ratios[:, 0]) + 0.4 * wealth[:, 0]
    baseline = wealth[:, 0] - 1.5 * score
    return observe(random, X, lean=1.5 * score, baseline=baseline, effect=effect, compliance=0.6)


def _seasons(random: Generator, n_rows: int) -> Study:
    """Two years of sales in 60 stores, each with its own week and its own year."""
    weekly, phase = random.normal(size=(60, 7)), random.uniform(0, 2 * np.pi, 60)
    weather, size = random.normal(size=730), random.normal(size=60)
    store, day = random.integers(60, size=n_rows), random.integers(730, size=n_rows)
    hour, basket = random.uniform(8, 22, n_rows), random.gamma(2, 20, n_rows)
    X = pd.DataFrame({"day": day, "weekday": day % 7, "hour": hour, "basket": basket})
    X["store"] = _labels("store", store, 60)
    year = np.sin(2 * np.pi * day / 365 + phase[store])
    crowd = standardised(0.6 * weekly[store, day % 7] + year + 0.5 * weather[day] + np.cos(hour))
    effect = 1 + 0.4 * size[store] + 0.5 * (day % 7 > 4) + 0.4 * np.tanh(basket / 40 - 1)
    baseline = 1.5 * crowd + np.log(basket)
    return observe(random, X, lean=1.3 * crowd, baseline=baseline, effect=effect)


def _documents(random: Generator, n_rows: int) -> Study:
    """Counts of 120 words in notes of any length, which mix eight topics."""
    topics = random.dirichlet(np.full(120, 0.15), 8)
    tone, gain = random.normal(size=(2, 8))
    length = np.ceil(np.exp(random.normal(3.8, 0.6, n_rows))).astype(int)
    X = random.multinomial(length, random.dirichlet(np.full(8, 0.4), n_rows) @ topics)
    shares = softmax(6 * (X / length[:, None]) @ standardised(np.sqrt(topics)).T / 2, axis=1)
    urgency = standardised(shares @ tone + 0.3 * np.log(length) * shares[:, 0])
    effect = 1 + 0.7 * standardised(shares @ gain)
    shapes = {"lean": 1.5 * urgency, "baseline": 2 * urgency, "effect": effect}
    return observe(random, X.astype(float), **shapes, compliance=0.4)


def _surveys(random: Generator, n_rows: int) -> Study:
    """30 answers from 1 to 5, a tenth of them missing. Extreme and skipped answers confound."""
    loadings = random.normal(0, 0.6, (4, 30))
    feelings = random.normal(size=(n_rows, 4)) @ loadings + random.normal(size=(n_rows, 30))
    X = 1.0 + np.digitize(feelings, [-1.5, -0.5, 0.5, 1.5])
    X[random.random(X.shape) < 0.1] = np.nan
    scales = standardised(np.nan_to_num(X - 3).reshape(n_rows, 5, 6).sum(2))
    extremes, skipped = standardised(np.c_[(abs(X - 3) == 2).sum(1), np.isnan(X).sum(1)]).T
    need = standardised(scales.max(1) + 0.5 * extremes * scales[:, 0] + 0.3 * skipped)
    effect = 1 + 0.5 * scales[:, 1] + 0.6 * (scales[:, 2] > 0.5)
    baseline = 1.2 * need + scales[:, 3]
    return observe(random, X, lean=1.8 * need, baseline=baseline, effect=effect, noise=0.8)


LARGE: dict[str, tuple[Design, int]] = {
    "claims": (_claims, 100_000),
    "rough_map": (_rough_map, 100_000),
    "pairs_of_ids": (_pairs_of_ids, 100_000),
    "histories": (_histories, 100_000),
    "loans": (_loans, 80_000),
}
DEEP: dict[str, tuple[Design, int]] = {"deep_network": (_deep_network, 200_000)}
HELD_OUT: dict[str, tuple[Design, int]] = {
    "seasons": (_seasons, 100_000),
    "documents": (_documents, 60_000),
    "surveys": (_surveys, 70_000),
}
