"""Local polynomials on the two sides of a cutoff, and the bandwidth of least mean squared error.

The rule is the plug-in one of Calonico, Cattaneo and Titiunik (2014), with a triangular kernel. It
reads only sums within narrow bins of the running variable, so it serves a table of any size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The values of the running variable that each side keeps: for the estimate, and for a pilot fit.
LEAST_VALUES, PILOT_VALUES = 4, 10
RULE_OF_THUMB = 2.576  # Silverman's factor for a triangular kernel.
REGULARISATION = 3  # Variances of a bias that are added to its square, lest that vanish by chance.
OUTCOME, TREATMENT = np.eye(2)


class Polynomial(NamedTuple):
    """The coefficients of the distance's powers, which are ``smoother`` times the bins' means."""

    coefficients: np.ndarray
    variances: np.ndarray
    smoother: np.ndarray


@dataclass(frozen=True)
class Side:
    """The bins on one side, from the cutoff outwards.

    Attributes:
        means: Of the outcome net of the covariates, and of the treatment: ``(bins, 2)``.
        squares: The sums of their products and the constant's, by squared weight: ``(bins, 3, 3)``.
    """

    distance: np.ndarray
    weight: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    def fit(self, mix: np.ndarray, order: int, bandwidth: float) -> Polynomial:
        """Of a ``mix`` of the outcome and the treatment."""
        scaled = self.distance / bandwidth
        powers = np.vander(scaled.clip(max=1), order + 1, increasing=True)
        weighted = powers.T * self.weight * triangular(scaled)
        smoother = np.linalg.pinv(weighted @ powers, 1e-13, hermitian=True) @ weighted
        fitted = powers @ (smoother @ self.means @ mix)
        error = np.column_stack([-fitted, np.tile(mix, (len(fitted), 1))])
        noise = np.einsum("bi,bij,bj->b", error, self.squares, error).clip(0) / self.weight**2
        smoother /= bandwidth ** np.arange(order + 1)[:, None]
        return Polynomial(smoother @ self.means @ mix, smoother**2 @ noise, smoother)

    def reach(self, count: int) -> float:
        """A bandwidth that gives weight to so many bins, or to all."""
        return float(np.append(self.distance, 1.25 * self.distance[-1])[: count + 1][-1])


Sides = tuple[Side, Side]  # Below the cutoff, and from it on.


def triangular(scaled: np.ndarray) -> np.ndarray:
    """The kernel, of a distance in bandwidths."""
    return (1 - np.abs(scaled)).clip(min=0)


def jump(sides: Sides, mix: np.ndarray, order: int, bandwidth: float) -> tuple[float, float]:
    """Its estimate and its variance, for independent rows."""
    below, above = (side.fit(mix, order, bandwidth) for side in sides)
    return above.coefficients[0] - below.coefficients[0], above.variances[0] + below.variances[0]


def ratio(sides: Sides, order: int, bandwidth: float) -> tuple[float, float]:
    """The outcome's jump over the treatment's, and its standard error."""
    outcome, uptake = (jump(sides, mix, order, bandwidth)[0] for mix in (OUTCOME, TREATMENT))
    if not uptake:
        return 0.0, np.inf
    variance = jump(sides, OUTCOME - outcome / uptake * TREATMENT, order, bandwidth)[1]
    return float(outcome / uptake), float(np.sqrt(variance) / abs(uptake))


def best_bandwidth(sides: Sides, spread: float, n_rows: int) -> float:
    """For the local linear estimate of the ratio. ``spread`` is the running variable's."""
    widest = max(side.reach(len(side.distance)) for side in sides)
    least, steady = (max(side.reach(n) for side in sides) for n in (LEAST_VALUES, PILOT_VALUES))
    pilot = float(np.clip(RULE_OF_THUMB * spread * n_rows**-0.2, steady, widest))
    mix = OUTCOME - ratio(sides, 1, pilot)[0] * TREATMENT

    def plug_in(order: int, power: int, wider: float, regularisation: float) -> float:
        """For one power's coefficient, whose bias a ``wider`` fit of the next order gives."""
        variance = bias = doubt = 0.0
        for sign, side in zip((-1, 1), sides, strict=True):
            own, next_order = side.fit(mix, order, pilot), side.fit(mix, order + 1, wider)
            leak = pilot**power * own.smoother[power] @ (side.distance / pilot) ** (order + 1)
            variance += pilot ** (1 + 2 * power) * own.variances[power]
            bias += sign * leak * next_order.coefficients[-1]
            doubt += leak**2 * next_order.variances[-1]
        squared_bias = 2 * (order + 1 - power) * (bias**2 + regularisation * doubt)
        if not squared_bias:
            return widest
        return min(((1 + 2 * power) * variance / squared_bias) ** (1 / (2 * order + 3)), widest)

    for_cubes = max(plug_in(3, 3, widest, 0), steady)
    for_squares = max(plug_in(2, 2, for_cubes, REGULARISATION), steady)
    return float(max(plug_in(1, 0, for_squares, REGULARISATION), least))
