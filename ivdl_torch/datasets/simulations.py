"""Simulated studies with a hidden confounder.

In every design the confounder shifts the outcome and the choice of treatment but not the effect,
and the instrument is random given the covariates. So the instrument identifies the stated effect
wherever it moves the treatment.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ivdl_torch.settings import check_choice, check_count


@dataclass(frozen=True)
class Simulation:
    """One draw of a design. Every field has a row per case.

    Attributes:
        X: The covariates.
        y: The outcome.
        treatment: 0 or 1.
        instrument: 0 or 1.
        effect: The true effect at ``X``.
        baseline: The true mean outcome at ``X`` without treatment. A rule that treats the rows
            marked by ``treat`` has the value ``mean(baseline + treat * effect)``.
        propensity: The true chance at ``X`` that the instrument is 1.
    """

    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    instrument: np.ndarray
    effect: np.ndarray
    baseline: np.ndarray
    propensity: np.ndarray


def simulate(name: str, n_rows: int | None = None, *, random_state: int | Generator) -> Simulation:
    """Draw a design by name, at its usual size unless ``n_rows`` is given."""
    check_choice("The simulation", name, tuple(DESIGNS))
    design, usual_rows = DESIGNS[name]
    n_rows = usual_rows if n_rows is None else n_rows
    check_count("n_rows", n_rows, 1)
    if not isinstance(random_state, Generator):
        check_count("random_state", random_state, 0)
    random = np.random.default_rng(random_state)
    x, truth = design(random, n_rows)
    hidden = random.standard_normal(n_rows) if truth.hidden is None else truth.hidden
    noise = random.standard_normal(n_rows) if truth.noise is None else truth.noise
    instrument = _coin(random, propensity := np.full(n_rows, truth.propensity))
    treatment = _coin(random, truth.uptake(instrument, hidden))
    y = truth.baseline + truth.effect * treatment + truth.confounding * hidden + noise
    y = _coin(random, y).astype(np.float64) if truth.is_chance else y
    return Simulation(x.T, y, treatment, instrument, truth.effect, truth.baseline, propensity)


def _coin(random: Generator, chance: np.ndarray) -> np.ndarray:
    return (random.random(len(chance)) < chance).astype(np.int64)


@dataclass(frozen=True)
class _Truth:
    """What a design states. ``uptake`` is a function of the instrument and the hidden cause."""

    propensity: np.ndarray | float
    uptake: Callable[[np.ndarray, np.ndarray], np.ndarray]
    effect: np.ndarray
    baseline: np.ndarray
    noise: np.ndarray | None = None
    hidden: np.ndarray | None = None
    confounding: float = 1.0
    is_chance: bool = False


_Design = tuple[np.ndarray, _Truth]  # With the covariates as (columns, rows).


def _paper(random: Generator, n_rows: int, *, curved: bool, randomised: bool) -> _Design:
    """The paper's settings. It codes the treatment as ±1, so its slope is half the effect."""
    x = random.uniform(-1, 1, (5, n_rows))
    slope = 0.2 - 0.6 * x[0] - 0.8 * x[1]
    slope = np.expm1(slope) if curved else slope
    return x, _Truth(
        propensity=0.5 if randomised else expit(2 * x[0]),
        uptake=lambda z, u: expit(2 * x[0] + 2.5 * (2 * z - 1) - 0.5 * u),
        effect=2 * slope,
        baseline=0.5 + np.array([0.5, 0.8, 0.3, -0.5, 0.7]) @ x - slope,
        # The bridge distribution with φ = ½, by inverting its distribution function.
        hidden=2 * np.log(np.tan(np.pi / 2 * (1 - random.random(n_rows)))),
        confounding=1.0 if curved else 0.5,
    )


def _smooth(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(20, n_rows))
    compliance = 0.15 + 0.65 * expit(1.5 * x[1] + x[5])
    return x, _Truth(
        propensity=expit(0.6 * x[0] - 0.4 * x[3] * x[4].clip(-2, 2)),
        uptake=lambda z, u: (1 - compliance) * expit(2 * u + x[2]) + compliance * z,
        effect=np.sin(x[0] + x[1]) + 0.5 * x[2] * x[3] + np.tanh(x[4] - x[5]) + 0.5,
        baseline=np.linspace(1, -1, 8) @ x[:8] + np.cos(x[6] * x[7]) + 0.5 * x[0] ** 2,
    )


def _steps(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(20, n_rows))
    x[1], x[2], x[3] = np.exp(1.5 * x[1]), x[2] > 0, random.poisson(2, n_rows)
    return x, _Truth(
        propensity=0.5,
        uptake=lambda z, u: 1.4 * z * (0.2 + 0.5 * (x[4] > 0)) * expit(2 * u),
        effect=(x[0] > 0.5) + (x[1] > 2) * x[2] - 0.8 * (x[3] >= 3),
        baseline=np.log1p(x[1]) + 2 * (x[5] > 0) + np.maximum(x[6], 0),
    )


def _patchy(random: Generator, n_rows: int) -> _Design:
    x = random.uniform(-1, 1, (10, n_rows))
    compliance = 0.7 * (x[0] + 0.5).clip(0, 1)
    return x, _Truth(
        propensity=expit(3 * x[1]),
        uptake=lambda z, u: (1 - compliance) * expit(2 * u) + compliance * z,
        effect=1 + x[2] - 0.5 * x[3],
        baseline=x[0] + x[1] ** 2,
    )


def _large_effect(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(8, n_rows))
    compliance = 0.1 + 0.3 * expit(2 * x[0])
    return x, _Truth(
        propensity=0.5,
        uptake=lambda z, u: 0.5 * (1 - compliance) * expit(2 * u) + compliance * z,
        effect=8 + 3 * x[0] - 2 * x[1],
        baseline=x[2].copy(),
        noise=random.normal(0, 0.5, n_rows),
    )


def _forest_table(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(10, n_rows))
    effect = np.maximum(x[:2], 0).sum(axis=0)
    return x, _Truth(
        propensity=2 / 3,
        uptake=lambda z, u: z * expit(u),
        effect=effect,
        baseline=3 * np.maximum(x[2:4], 0).sum(axis=0) - effect / 2,
        noise=np.zeros(n_rows),
    )


def _one_step(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(20, n_rows))
    return x, _Truth(
        propensity=expit(0.5 * x[1]),
        uptake=lambda z, u: 0.5 * expit(2 * u + x[2]) + 0.5 * z,
        effect=2.0 * (x[7] > 0.3) - 0.5,
        baseline=x[0] + 0.5 * x[1] + np.abs(x[3]),
    )


def _dense(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(20, n_rows))
    direction = np.linspace(0.5, 1.5, 20) * np.resize([1, -1, 1], 20)
    index = direction @ x / np.linalg.norm(direction)
    return x, _Truth(
        propensity=expit(0.4 * (x[0] - x[1])),
        uptake=lambda z, u: 0.4 * expit(2 * u + x[2]) + 0.6 * z,
        effect=1.5 * np.tanh(2 * index) + np.abs(index) - 0.5,
        baseline=0.25 * x.sum(axis=0) + np.sin(x[0]),
    )


def _heavy_tails(random: Generator, n_rows: int) -> _Design:
    x = random.standard_t(2, size=(10, n_rows))
    x[0] = random.integers(18, 66, n_rows)
    x[1] = random.lognormal(10, 1.2, n_rows).round()
    x[2] = random.poisson(1.5, n_rows)
    x[3] = random.negative_binomial(1, 0.1, n_rows)
    x[4] = random.pareto(1.5, n_rows)
    log_income = np.log1p(x[1]) - 10
    return x, _Truth(
        propensity=0.5,
        uptake=lambda z, u: 0.95 * expit(2 * u + 0.3 * x[2] - 1) + 0.05 * z,
        effect=1 + 0.8 * log_income - 0.05 * (x[0] - 40) + (x[2] >= 2),
        baseline=0.03 * x[0] + 0.5 * log_income + np.log1p(x[4]) + np.arcsinh(x[5]),
        noise=random.standard_t(5, n_rows),
    )


def _binary_outcome(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(10, n_rows))
    compliance = 0.3 + 0.3 * expit(2 * x[3])
    log_odds = 0.8 * x[0] - 0.5 * x[2]
    baseline = 0.15 + 0.7 * expit(log_odds)
    # Without noise the outcome is a chance, and the confounder keeps it within [0, 1].
    return x, _Truth(
        propensity=expit(0.5 * x[0]),
        uptake=lambda z, u: (1 - compliance) * expit(3 * u) + compliance * z,
        effect=0.15 + 0.7 * expit(log_odds + 0.5 + 1.2 * x[1]) - baseline,
        baseline=baseline,
        noise=np.zeros(n_rows),
        hidden=random.uniform(-1, 1, n_rows),
        confounding=0.15,
        is_chance=True,
    )


def _constant(random: Generator, n_rows: int) -> _Design:
    x = random.normal(size=(10, n_rows))
    return x, _Truth(
        propensity=expit(0.5 * x[0]),
        uptake=lambda z, u: 0.5 * expit(2 * u + x[1]) + 0.5 * z,
        effect=np.ones(n_rows),
        baseline=x[0] + np.sin(2 * x[1]) + 0.5 * x[2] * x[3],
    )


# Each design with its usual number of rows. Settings 3 and 4 differ only in how they are fitted.
DESIGNS: dict[str, tuple[Callable[[Generator, int], _Design], int]] = {
    "setting_1": (partial(_paper, curved=False, randomised=True), 500),
    "setting_2": (partial(_paper, curved=True, randomised=True), 500),
    "setting_3": (partial(_paper, curved=False, randomised=False), 500),
    "setting_4": (partial(_paper, curved=False, randomised=False), 500),
    "smooth": (_smooth, 100_000),
    "steps": (_steps, 100_000),
    "patchy": (_patchy, 100_000),
    "large_effect": (_large_effect, 10_000),
    "forest_table": (_forest_table, 2000),
    "one_step": (_one_step, 20_000),
    "dense": (_dense, 20_000),
    "heavy_tails": (_heavy_tails, 100_000),
    "binary_outcome": (_binary_outcome, 20_000),
    "constant": (_constant, 2000),
}
