"""Designs whose instrument or treatment is not binary.

X has ten standard normal columns, and y = b + τ·a + U + ε, where U also drives the treatment.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

FRESH_ROWS = 5000


@dataclass(frozen=True)
class Study:
    """``effect`` has a column for each arm, if there are arms. ``design`` goes to ``fit``."""

    X: Any
    y: np.ndarray
    treatment: np.ndarray
    instrument: Any
    effect: np.ndarray
    treatment_type: str = "binary"
    design: dict[str, np.ndarray] = field(default_factory=dict)


def chosen(
    random: Generator, X: Any, instrument: Any, push: Any, effect: Any, baseline: Any
) -> Study:
    """A binary treatment with the log odds ``push + 1.5 U``."""
    hidden, noise = random.normal(size=(2, len(X)))
    treatment = (random.random(len(X)) < expit(push + 1.5 * hidden)).astype(int)
    y = baseline + effect * treatment + hidden + noise
    return Study(X, y, treatment, instrument, effect + np.zeros(len(X)))


def continuous_instrument(random: Generator, n_rows: int) -> Study:
    x = random.normal(size=(10, n_rows))
    z = 0.5 * x[0] + random.normal(size=n_rows)
    push = (1 + 2 * expit(2 * x[1])) * z + 0.5 * x[2]
    return chosen(random, x.T, z, push, 1 + 0.5 * x[0] + np.sin(1.5 * x[3]), x[0] + 0.5 * x[2] ** 2)


def judges(random: Generator, n_rows: int) -> Study:
    x, judge = random.normal(size=(10, n_rows)), random.integers(200, size=n_rows)
    x[0] = judge // 20
    push = 1.2 * random.normal(size=200)[judge] + 0.5 * np.cos(x[0]) + 0.5 * x[1]
    effect = 0.5 + 0.6 * x[1] + (x[2] > 0)
    return chosen(random, x.T, pd.Categorical(judge), push, effect, np.cos(x[0]) + x[1])


def three_instruments(random: Generator, n_rows: int) -> Study:
    x = random.normal(size=(10, n_rows))
    coin, number = random.random(n_rows) < expit(x[0]), 0.5 * x[1] + random.normal(size=n_rows)
    count = random.poisson(2, n_rows)
    push = np.where(x[2] > 0, 3 * (coin - 0.5), 1.5 * number) + 0.5 * (count - 2)
    z, effect = np.column_stack([coin, number, count]), 1 + np.tanh(2 * x[2]) + 0.5 * x[3]
    return chosen(random, x.T, z, push, effect, x[0] + abs(x[1]))


def dose_binary_instrument(random: Generator, n_rows: int) -> Study:
    x, (hidden, other, noise) = random.normal(size=(10, n_rows)), random.normal(size=(3, n_rows))
    z = (random.random(n_rows) < expit(0.8 * x[0])).astype(int)
    dose = np.round(12 + x[0] + (0.5 + 1.5 * expit(2 * x[1])) * z + 1.5 * hidden + other)
    effect = 0.5 + 0.2 * x[1] + 0.3 * (x[2] > 0.5)
    y = x[0] + np.sin(2 * x[3]) + effect * (dose - 12) + hidden + noise
    return Study(x.T, y, dose, z, effect, "dose")


def three_arm_trial(random: Generator, n_rows: int) -> Study:
    x, (hidden, noise) = random.normal(size=(10, n_rows)), random.normal(size=(2, n_rows))

    def softmax_draw(*logits: np.ndarray) -> np.ndarray:
        return (np.stack([0 * hidden, *logits]) + random.gumbel(size=(3, n_rows))).argmax(0)

    z = softmax_draw(0.5 * x[0], -0.5 * x[0])
    first = hidden - 1.5 + (3 + np.tanh(x[1])) * (z == 1)
    arm = softmax_draw(first, 0.5 * x[2] - hidden - 1.5 + 3 * (z == 2))
    effect = np.column_stack([1 + 0.7 * x[1], (x[3] > 0) - 0.5 * x[2]])
    y = x[0] + 0.5 * x[1] ** 2 + (effect * (arm[:, None] == [1, 2])).sum(1) + hidden + noise
    return Study(x.T, y, arm, pd.Categorical(z), effect, "arms")


def shaped(first_stage: Callable[[Generator, np.ndarray], tuple[Any, np.ndarray]]) -> "Design":
    """One effect and baseline, under an instrument and a push that are drawn given x."""

    def design(random: Generator, n_rows: int) -> Study:
        x = random.normal(size=(10, n_rows))
        z, push = first_stage(random, x)
        effect = 1 + 0.6 * x[1] - 0.5 * (x[2] > 0)
        return chosen(random, x.T, z, push + 0.5 * x[2], effect, x[0] + np.sin(x[3]))

    return design


def bending(random: Generator, x: np.ndarray) -> tuple[Any, np.ndarray]:
    z = 0.5 * x[0] + random.normal(size=x.shape[1])
    return z, 2.5 * np.cos(1.5 * z)


def changing_sign(random: Generator, x: np.ndarray) -> tuple[Any, np.ndarray]:
    z = 0.5 * x[0] + random.normal(size=x.shape[1])
    return z, 2 * np.sign(x[4]) * z


def unequal_levels(random: Generator, x: np.ndarray) -> tuple[Any, np.ndarray]:
    sizes = random.lognormal(0, 1.3, 2000)
    level = random.choice(2000, x.shape[1], p=sizes / sizes.sum())
    return pd.Categorical(level), 0.8 * random.normal(size=2000)[level]


def useless_instruments(random: Generator, x: np.ndarray) -> tuple[Any, np.ndarray]:
    z = random.normal(size=(x.shape[1], 20)) + 0.3 * x[0, :, None]
    return z, z[:, 7] + 0.7 * z[:, 13]


def weak_judges(random: Generator, n_rows: int) -> Study:
    """200 judges, whose first stage has an F of about 2 at 20 cases each. The effect is 1."""
    x, judge = random.normal(size=(3, n_rows)), random.permutation(n_rows) % 200
    push = 0.6 * random.normal(size=200)[judge] + 0.5 * x[1]
    return chosen(random, x.T, pd.Categorical(judge), push, 1.0, x[0])


def weak_judges_in_courts(random: Generator, n_rows: int, as_strata: bool = False) -> Study:
    """The same judges in 50 courts, whose cases differ in both treatment and outcome."""
    x, judge = random.normal(size=(3, n_rows)), random.permutation(n_rows) % 200
    court = judge // 4
    level = random.normal(size=50)[court]
    push = 0.8 * random.normal(size=200)[judge] + 0.5 * x[1] + 0.5 * level
    X = pd.DataFrame(x.T).add_prefix("x")
    X = X if as_strata else X.assign(court=pd.Categorical(court))
    study = chosen(random, X, pd.Categorical(judge), push, 1.0, x[0] + level)
    return replace(study, design={"strata": court} if as_strata else {})


Design = Callable[[Generator, int], Study]
# Each design, and its usual number of rows.
MAIN: dict[str, tuple[Design, int]] = {
    "continuous_instrument": (continuous_instrument, 20_000),
    "judges": (judges, 30_000),
    "three_instruments": (three_instruments, 20_000),
    "dose_binary_instrument": (dose_binary_instrument, 20_000),
    "three_arm_trial": (three_arm_trial, 30_000),
}
FURTHER = {
    each.__name__: (shaped(each), 20_000)
    for each in (bending, changing_sign, unequal_levels, useless_instruments)
}
WEAK: dict[str, tuple[Design, int]] = {
    "weak_judges": (weak_judges, 4000),
    "weak_judges_in_courts": (weak_judges_in_courts, 4000),
    "weak_judges_in_strata": (lambda *given: weak_judges_in_courts(*given, as_strata=True), 4000),
}
DESIGNS = MAIN | FURTHER | WEAK


def draw(name: str, seed: int, n_rows: int | None = None) -> tuple[Study, Study]:
    """A study, of the usual size unless ``n_rows`` is given, and fresh rows to judge on."""
    design, usual = DESIGNS[name]
    size = n_rows or usual
    study = design(np.random.default_rng(seed), size)
    return study, design(np.random.default_rng([seed, 1]), FRESH_ROWS)
