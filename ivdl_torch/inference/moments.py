"""Weighted means with cluster-robust errors, from which the standard errors come."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate

# Independent rows above this effective number need no small-sample correction.
MANY_ROWS = 100
# Descriptions use a sample of this size, so that they cost little at any number of rows.
SAMPLE_ROWS, LEAST_SAMPLE, SAMPLE_CELLS = 20_000, 2000, 2_000_000


@dataclass(frozen=True)
class Moments:
    """Sums that give the means of some columns and their covariance, and that add up over pieces.

    A unit is a cluster, or a row where there are none. Its vector holds its total weight and then
    its weighted total of each column.

    Attributes:
        sums: The sum of the units' vectors.
        products: The sum of their outer products.
        units: The number of units with any weight.
        clustered: Whether units are clusters.
    """

    sums: np.ndarray
    products: np.ndarray
    units: int
    clustered: bool

    @classmethod
    def of(cls, rows: pd.DataFrame, *columns: ArrayLike) -> "Moments":
        """The moments of ``columns``, under the ``weight`` and any ``cluster`` of ``rows``."""
        vectors = np.empty((1 + len(columns), len(rows)))
        vectors[0] = rows["weight"].to_numpy()
        for vector, column in zip(vectors[1:], columns, strict=True):
            np.multiply(vectors[0], np.asarray(column), out=vector)
        vectors = sum_by_unit(rows, vectors)
        units = int(np.count_nonzero(vectors[0]))
        return cls(vectors.sum(axis=1), vectors @ vectors.T, units, "cluster" in rows)

    def __add__(self, other: "Moments") -> "Moments":
        sums, products = self.sums + other.sums, self.products + other.products
        return Moments(sums, products, self.units + other.units, self.clustered)

    @property
    def effective_units(self) -> float:
        """The number of equally weighted units that would be as informative (Kish's formula)."""
        return float(self.sums[0] ** 2 / self.products[0, 0]) if self.units else 0.0

    @property
    def degrees(self) -> float:
        if self.clustered or self.effective_units < MANY_ROWS:
            return max(self.effective_units - 1, 1.0)
        return math.inf

    @property
    def means(self) -> np.ndarray:
        return self.sums[1:] / (self.sums[0] if self.units else math.nan)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the means. It needs two units or more."""
        centring = np.column_stack([-self.means, np.eye(len(self.means))])
        correction = 1 if math.isinf(self.degrees) else self.units / (self.units - 1)
        return correction * centring @ self.products @ centring.T / self.sums[0] ** 2

    def stderr(self, contrast: np.ndarray) -> float:
        """The standard error of ``contrast @ means``."""
        if self.units < 2:
            return math.inf
        return math.sqrt(max(contrast @ self.covariance @ contrast, 0))

    def mean(self, column: int = 0) -> Estimate:
        stderr = self.stderr(np.eye(len(self.means))[column])
        return Estimate(float(self.means[column]), stderr, self.degrees)

    def ratio(self) -> ComplierEstimate:
        """The first column's mean over the second's."""
        top, bottom = self.mean(0), self.mean(1)
        value, stderr = math.nan, math.inf
        if abs(bottom.value) > 0:
            value = top.value / bottom.value
            contrast = np.pad([1, -value], (0, len(self.means) - 2))
            stderr = self.stderr(contrast) / abs(bottom.value)
        covariance = float(self.covariance[0, 1]) if self.units > 1 else 0.0
        return ComplierEstimate(
            value, stderr, self.degrees, reduced_form=top, first_stage=bottom, covariance=covariance
        )


def sum_by_unit(rows: pd.DataFrame, vectors: np.ndarray) -> np.ndarray:
    """Add up ``(columns, rows)`` within clusters, giving ``(columns, units)``."""
    if "cluster" not in rows:
        return vectors
    codes, _ = pd.factorize(rows["cluster"].to_numpy())
    return np.stack([np.bincount(codes, vector) for vector in vectors])


def average(rows: pd.DataFrame, column: ArrayLike, where: ArrayLike | None = None) -> Estimate:
    """The weighted mean of a column, over all rows or over those that ``where`` marks."""
    if where is None:
        return Moments.of(rows, column).mean()
    return Moments.of(reweighted(rows, where), column).mean()


def reweighted(rows: pd.DataFrame, factor: ArrayLike) -> pd.DataFrame:
    """The weights and clusters of ``rows``, with each weight multiplied by ``factor``."""
    units = rows.filter(["weight", "cluster"])
    return units.assign(weight=rows["weight"].to_numpy(float) * np.asarray(factor))


def quantiles(rows: pd.DataFrame, column: ArrayLike, shares: ArrayLike) -> np.ndarray:
    """Weighted quantiles of a column."""
    values = np.asarray(column, dtype=float)
    order = np.argsort(values)
    cumulative = rows["weight"].to_numpy(float)[order].cumsum()
    return values[order][np.searchsorted(cumulative, np.asarray(shares) * cumulative[-1])]


def draw_rows(weight: np.ndarray, count: int) -> np.ndarray:
    """Positions of rows, each about as often as its weight says. The same ones every time."""
    cumulative = np.cumsum(weight, dtype=float)
    points = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    return np.searchsorted(cumulative, points * cumulative[-1])


def sample_size(n_features: int) -> int:
    """The wider the table, the fewer rows a description of its features takes."""
    return min(SAMPLE_ROWS, max(SAMPLE_CELLS // max(n_features, 1), LEAST_SAMPLE))


def sample_rows(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most so many rows, the same ones for any frame of this length."""
    if len(rows) <= most:
        return rows
    return rows.take(np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False)))
