"""One column as a run of ramps, and the slopes that draw lines, bends and steps on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

EASING = 3  # In scales from the median. A shape rises ever more slowly beyond it.
TAIL = 0.0005  # The share at each end where a curve is flat, so that outliers cannot bend it.
# Knots of a smooth curve, and around each of so many edges. More are finer and noisier.
SMOOTH_KNOTS, FINE_KNOTS, MOST_EDGES = 8, 32, 2
# Added to a shape's variance, so that a rare or nearly straight one is not scaled up to noise.
HEIGHT, LEAST_BEND = 0.02, 0.01


def quantile_knots(ordered: np.ndarray, count: int) -> np.ndarray:
    """The ends of up to ``count`` ramps, which hold fewer rows towards the tails."""
    even = np.linspace(0, 1, count + 1)
    shares = np.clip((even + np.sin(np.pi * even / 2) ** 2) / 2, TAIL, 1 - TAIL)
    knots = np.unique(ordered[np.rint(shares * (len(ordered) - 1)).astype(int)])
    return knots if len(knots) > 1 else ordered[[0, -1]]


@dataclass(frozen=True)
class Curve:
    """One column cut into ramps. ``center`` and ``covariance`` are those of the ramps.

    ``ordered`` is a sorted sample of the column.
    """

    column: int
    ordered: np.ndarray
    knots: np.ndarray
    center: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, column: int, ordered: np.ndarray, knots: np.ndarray) -> Self:
        thinned = ordered[:: 1 + len(ordered) // 4096].astype(float)
        ramps = np.append(thinned, knots[-1]).clip(knots[:-1, None], knots[1:, None])
        return cls(column, ordered, knots, ramps.mean(1), np.atleast_2d(np.cov(ramps)))

    @property
    def size(self) -> int:
        return len(self.knots) - 1

    def sharpened(self, slopes: np.ndarray, tolerance: float) -> Self:
        """With finer knots around the steepest ramps, where a step may hide inside one.

        ``tolerance`` is the mean squared error that such a step must cause to be worth finding.
        """
        places = np.searchsorted(self.ordered, self.knots)
        blur = np.square(slopes * np.diff(self.knots)) * np.diff(places) / (6 * len(self.ordered))
        knots = [self.knots]
        for ramp in blur.argsort()[-MOST_EDGES:]:
            if self.size > 1 and blur[ramp] > tolerance:
                around = places[max(ramp - 1, 0)], places[min(ramp + 2, self.size)]
                knots.append(self.ordered[np.linspace(*around, FINE_KNOTS).astype(int)])
        return self.of(self.column, self.ordered, np.unique(np.concatenate(knots)))

    def variance(self, slopes: np.ndarray) -> np.ndarray:
        return ((self.covariance @ slopes) * slopes).sum(0)

    def between(self, start: np.ndarray, stop: np.ndarray | int) -> np.ndarray:
        """Shapes that rise between two knots, at a rate that eases off in a long tail."""
        knots = self.knots.astype(float)
        rate = np.diff(np.arcsinh(knots / EASING)) / np.diff(knots)
        ramp = np.arange(self.size)[:, None]
        return rate[:, None] * ((start <= ramp) & (ramp < stop))

    def line(self) -> np.ndarray:
        return self.scaled(np.ones((self.size, 1)), height=0)

    def bends(self) -> np.ndarray:
        """A few hinges, less the part of each that a line would explain."""
        starts = np.unique(np.arange(SMOOTH_KNOTS) * self.size // SMOOTH_KNOTS)
        hinges, line = self.scaled(self.between(starts, self.size)), self.line()
        bends = hinges - line * (line.T @ self.covariance @ hinges)
        return bends / np.sqrt(self.variance(bends) + LEAST_BEND)

    def breaks(self) -> Iterator[np.ndarray]:
        """Families of single changes: steps, gradual rises, and hinges to either side."""
        ramps = np.arange(self.size)
        yield self.scaled(self.between(ramps, ramps + 1))
        widths = [width for width in (2, 4, 8, 16, 32) if width < self.size]
        rises = [
            (start, start + w) for w in widths for start in range(0, self.size - w + 1, w // 2)
        ]
        if rises:
            yield self.scaled(self.between(*np.array(rises).T))
        yield self.scaled(
            np.hstack([self.between(ramps, self.size), self.between(0 * ramps, ramps + 1)])
        )

    def scaled(self, slopes: np.ndarray, height: float = HEIGHT) -> np.ndarray:
        """To about unit variance. The height counts too, or a rare shape would be a tall one."""
        variance = self.variance(slopes) + height * np.square(np.diff(self.knots) @ slopes)
        return slopes / np.sqrt(np.where(variance > 0, variance, np.inf))
