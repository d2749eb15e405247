"""Weighted means with cluster-robust errors, from which the standard errors come."""

import math
from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate

# Independent rows above this effective number need no small-sample correction.
MANY_ROWS = 100
# The columns that say how the rows were sampled.
SAMPLING = ["weight", "cluster", "second_cluster", "copies", "inflation", "mutuality"]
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
        crossed: With two-way clusters, the moments by the second way and by pairs of the two.
        vectors: The units' own, where a unit may be in several pieces.
        allowances: ``(sources, columns)``: weighted sums of what a bias may still add to each
            column. A source moves all of its rows and columns together.
    """

    sums: np.ndarray
    products: np.ndarray
    units: int
    clustered: bool
    crossed: tuple["Moments", ...] = ()
    vectors: pd.DataFrame | None = None
    allowances: np.ndarray | None = None

    @classmethod
    def of(cls, rows: pd.DataFrame, *columns: ArrayLike) -> "Moments":
        """The moments of ``columns``, under the ``weight`` and any ``cluster`` of ``rows``."""
        vectors = np.empty((1 + len(columns), len(rows)))
        vectors[0] = rows["weight"].to_numpy()
        for vector, column in zip(vectors[1:], columns, strict=True):
            np.multiply(vectors[0], np.asarray(column), out=vector)
        sums, (first, *others) = vectors.sum(axis=1), ways(rows)
        crossed = [cls.of_units(sums, sum_by_unit(rows, vectors, way), True) for way in others]
        if crossed:
            labels = pd.unique(rows["second_cluster"])
            second = pd.DataFrame(sum_by_unit(rows, vectors, others[0]).T, labels)
            crossed[0] = replace(crossed[0], vectors=second)
        moments = cls.of_units(sums, sum_by_unit(rows, vectors, first), "cluster" in rows)
        return replace(moments, crossed=tuple(crossed))

    @classmethod
    def of_units(cls, sums: np.ndarray, vectors: np.ndarray, clustered: bool) -> "Moments":
        return cls(sums, vectors @ vectors.T, int(np.count_nonzero(vectors[0])), clustered)

    def __add__(self, other: "Moments") -> "Moments":
        sums, products = self.sums + other.sums, self.products + other.products
        if self.vectors is not None:
            vectors = self.vectors.add(other.vectors, fill_value=0)
            return replace(self.of_units(sums, vectors.to_numpy().T, True), vectors=vectors)
        crossed = tuple(map(add, self.crossed, other.crossed))
        allowances = None if self.allowances is None else self.allowances + other.allowances
        units = self.units + other.units
        return Moments(sums, products, units, self.clustered, crossed, allowances=allowances)

    def allowing(self, rows: pd.DataFrame, *columns: ArrayLike) -> "Moments":
        """With one source of bias, which may add so much to each row of the first columns."""
        allowances = np.zeros((1, len(self.means)))
        for place, column in enumerate(columns):
            allowances[0, place] = np.sum(rows["weight"].to_numpy(float) * np.asarray(column))
        return replace(self, allowances=allowances)

    def widened(self, covariance: np.ndarray) -> "Moments":
        """With more covariance in the means."""
        products = self.products + np.pad(covariance, (1, 0)) * self.sums[0] ** 2
        crossed = tuple(each.widened(covariance) for each in self.crossed)
        return replace(self, products=products, crossed=crossed, vectors=None)

    def to_dict(self) -> dict[str, Any]:
        arrays = {"sums": self.sums.tolist(), "products": self.products.tolist()}
        if self.allowances is not None:
            arrays["allowances"] = self.allowances.tolist()
        crossed = [each.to_dict() for each in self.crossed]
        return arrays | {"units": self.units, "clustered": self.clustered, "crossed": crossed}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], size: int) -> "Moments":
        sums = np.array(saved["sums"], dtype=float).reshape(size)
        products = np.array(saved["products"], dtype=float).reshape(size, size)
        crossed = tuple(cls.from_dict(each, size) for each in saved.get("crossed", ()))
        moments = cls(sums, products, int(saved["units"]), bool(saved["clustered"]), crossed)
        if "allowances" not in saved:
            return moments
        return replace(
            moments, allowances=np.array(saved["allowances"], float).reshape(-1, size - 1)
        )

    @property
    def effective_units(self) -> float:
        """The number of equally weighted units that would be as informative (Kish's formula)."""
        return float(self.sums[0] ** 2 / self.products[0, 0]) if self.units else 0.0

    @property
    def degrees(self) -> float:
        units = min(each.effective_units for each in (self, *self.crossed[:1]))
        return max(units - 1, 1.0) if self.clustered or units < MANY_ROWS else math.inf

    @property
    def means(self) -> np.ndarray:
        return self.sums[1:] / (self.sums[0] if self.units else math.nan)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the means. It needs two units or more."""
        centring = np.column_stack([-self.means, np.eye(len(self.means))])
        correction = 1 if math.isinf(self.degrees) else self.units / max(self.units - 1, 1)
        own = correction * centring @ self.products @ centring.T / self.sums[0] ** 2
        return (
            own + self.crossed[0].covariance - self.crossed[1].covariance if self.crossed else own
        )

    @property
    def covariances(self) -> list[np.ndarray]:
        """That, and with two ways of clusters each one's own. There are none under two units."""
        each = [self, replace(self, crossed=()), self.crossed[0]] if self.crossed else [self]
        has_units = min(moments.units for moments in each) >= 2
        return [moments.covariance for moments in each] if has_units else []

    def stderr(self, contrast: np.ndarray) -> float:
        """The sampling error of ``contrast @ means``. Two ways never give less than either."""
        variances = (contrast @ covariance @ contrast for covariance in self.covariances)
        return math.sqrt(max(0, max(variances, default=math.inf)))

    def allowance(self, contrast: np.ndarray) -> float:
        if self.allowances is None or not self.units:
            return 0.0
        return float(np.linalg.norm(self.allowances @ contrast) / self.sums[0])

    def estimate(self, contrast: np.ndarray, value: float) -> Estimate:
        estimate = Estimate(float(value), self.stderr(contrast), self.degrees)
        return estimate.allowing(self.allowance(contrast))

    def mean(self, column: int = 0) -> Estimate:
        return self.estimate(np.eye(len(self.means))[column], self.means[column])

    def difference(self, first: int, second: int) -> Estimate:
        """One column's mean less another's."""
        contrast = np.subtract(*np.eye(len(self.means))[[first, second]])
        return self.estimate(contrast, contrast @ self.means)

    def ratio(self, first: int = 0, second: int = 1) -> ComplierEstimate:
        """The first column's mean over the second's, which has no allowance."""
        numerator, denominator = self.mean(first), self.mean(second)
        value, stderr, allowance = math.nan, math.inf, 0.0
        if abs(denominator.value) > 0:
            value, axes = numerator.value / denominator.value, np.eye(len(self.means))
            stderr = self.stderr(axes[first] - value * axes[second]) / abs(denominator.value)
            allowance = self.allowance(axes[first]) / abs(denominator.value)
        covariance = float(self.covariance[first, second]) if self.units > 1 else 0.0
        by_way = tuple(
            (
                float(each[first, first]) + numerator._allowance**2,
                float(each[first, second]),
                float(each[second, second]),
            )
            for each in (self.covariances if self.crossed else [])
        )
        estimate = ComplierEstimate(
            value,
            stderr,
            self.degrees,
            reduced_form=numerator,
            first_stage=denominator,
            covariance=covariance,
            _by_way=by_way,
        )
        return estimate.allowing(allowance)


def ways(rows: pd.DataFrame) -> list[np.ndarray | None]:
    """Each row's unit: none, its cluster, or its two clusters and their pair."""
    first, second = (
        pd.factorize(rows[name].to_numpy())[0] if name in rows else None
        for name in ("cluster", "second_cluster")
    )
    if first is None or second is None:
        return [first]
    return [first, second, pd.factorize(first * len(rows) + second)[0]]


def sum_by_unit(rows: pd.DataFrame, vectors: np.ndarray, way: np.ndarray | None) -> np.ndarray:
    """From ``(columns, rows)`` to ``(columns, units)``, scaled so that squares give variances."""
    for factor in rows.columns.intersection(["inflation", "mutuality"]):
        vectors = vectors * np.sqrt(rows[factor].to_numpy(float))
    if way is not None:
        return np.stack([np.bincount(way, vector) for vector in vectors])
    return vectors / np.sqrt(rows["copies"].to_numpy()) if "copies" in rows else vectors


def standard_errors(rows: pd.DataFrame, influence: np.ndarray) -> np.ndarray:
    """Of estimates whose errors are the sums of ``influence``, ``(estimates, rows)``."""
    variances, counted = [], rows["weight"].to_numpy() > 0
    for way in ways(rows):
        units = math.inf if way is None else max(len(np.unique(way[counted])), 2)
        variances.append(np.square(sum_by_unit(rows, influence, way)).sum(1) / (1 - 1 / units))
    if len(variances) == 3:
        variances[2] = variances[0] + variances[1] - variances[2]
    return np.sqrt(np.max(variances, axis=0))


def average(rows: pd.DataFrame, column: ArrayLike, where: ArrayLike | None = None) -> Estimate:
    """The weighted mean of a column, over all rows or over those that ``where`` marks."""
    if where is None:
        return Moments.of(rows, column).mean()
    return Moments.of(reweighted(rows, where), column).mean()


def in_late_score(rows: pd.DataFrame, name: str) -> np.ndarray:
    """What the ``bias`` or the ``allowance`` comes to in each row's ``outcome_score``."""
    return np.asarray(rows.get(name, 0.0) * rows.get("late_weight", 1.0))


def effect_allowance(rows: pd.DataFrame) -> np.ndarray:
    """What a bias may still add to each row's Γ."""
    if "allowance" not in rows:
        return np.zeros(())
    return (rows["allowance"] / rows["compliance"].abs()).to_numpy()


def mean_allowance(rows: pd.DataFrame, allowances: np.ndarray) -> float:
    """That of an average. The rows' biases may go together in any pattern, so they add up."""
    weight = rows["weight"].to_numpy(float)
    return float(np.sum(weight * np.abs(allowances)) / (weight.sum() or 1))


def reweighted(rows: pd.DataFrame, factor: ArrayLike) -> pd.DataFrame:
    """The weights and clusters of ``rows``, with each weight multiplied by ``factor``."""
    units = rows.filter(SAMPLING)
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


def copies_of(rows: pd.DataFrame) -> np.ndarray:
    """The number of people in each row."""
    return rows["copies"].to_numpy() if "copies" in rows else np.ones(len(rows))
