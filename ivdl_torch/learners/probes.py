"""Quick models that look for a pattern in a fit's held-out errors.

A probe learns from the errors of half of a sample, and guesses those of the other half. It is far
too rough to mend a fit, but it shows whether one has more to learn.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtr
from torch import Tensor

from ivdl_torch.learners.boosting import (
    boost,
    one_thread,
    split_gains,
    thread_pools,
    worth_splitting,
)
from ivdl_torch.nn.embeddings import level_index
from ivdl_torch.nn.stacked import soft_clip
from ivdl_torch.rows import Category, Column, Kind, Regression, Rows, Targeted
from ivdl_torch.rows.jobs import share_out
from ivdl_torch.rows.shuffle import scramble

# The sample's bounds. More rows find fainter patterns, which matter only in larger studies.
LEAST_ROWS, EVERY, MOST_ROWS, MOST_CELLS = 2**16, 8, 2**18, 2**23
# More of each guess better and take longer. Axes and relevance are judged on the fewer rows.
TREES, NEIGHBOURS, AXIS_ROWS, RELEVANCE_ROWS = 25, 8, 2**12, 2**13
# Neighbours are found fast, and are near, only in a few dimensions.
MOST_DIMENSIONS, MOST_WEIGHTED = 10, 6
# The trees see a number with fewer values whole, and one with a larger share hardly repeats.
FEW_VALUES, MOST_DISTINCT = 12, 0.9
# Standard errors by which guesses must follow the errors for a larger model to be worth its time.
PATTERN_EVIDENCE = 4.5

# From features to guesses of shape (rows, errors).
Guess = Callable[[np.ndarray], np.ndarray]
# From features, errors of shape (rows, errors) and weights.
Probe = Callable[[np.ndarray, np.ndarray, np.ndarray], Guess]


@dataclass(frozen=True)
class Sample:
    """Rows on the host, the same on all ``ranks``. ``unit`` numbers the clusters."""

    features: np.ndarray
    values: np.ndarray
    weight: np.ndarray
    unit: np.ndarray
    splittable: np.ndarray  # The features that trees see.
    ranks: int

    @classmethod
    def of(cls, rows: Rows[Kind], values: Callable[[Kind], Tensor]) -> Self | None:
        """With ``values`` of shape ``(rows, any)``, or ``None`` if there are no two halves."""
        width = rows.sample.shape[1]
        count = min(max(LEAST_ROWS, rows.count // EVERY), MOST_ROWS, MOST_CELLS // width)
        unit: Column = "cluster" if "cluster" in rows.blocks[0] else "position"
        names: list[Column] = ["features", "target", "weight", unit]
        columns = rows.head(count).view(lambda block: {"target": values(block)}).collect(names)
        columns = {name: column[columns["weight"] > 0] for name, column in columns.items()}
        units = np.unique(scramble(columns[unit], 0), return_inverse=True)[1]
        if not units.any():
            return None
        weight = columns["weight"] / columns["weight"].mean(dtype=float)
        given = columns["features"], columns["target"].astype(float), weight, units
        return cls(*given, worth_splitting(rows), rows.ranks)

    @property
    def halves(self) -> list[np.ndarray]:
        return [self.unit % 2 == half for half in (0, 1)]

    def learn(self, probe: Probe, errors: np.ndarray) -> Guess:
        """A function from features, row for row like the sample's, to the other half's guesses."""
        fits = [(self._without(half, probe, errors), half) for half in self.halves]
        return lambda features: self._joined([fit(features[half]) for fit, half in fits])

    def guesses(self, probes: Sequence[Probe], errors: np.ndarray) -> list[np.ndarray]:
        """What each probe, once it has learnt, makes of the sample's own features."""

        def job(probe: Probe, half: np.ndarray) -> np.ndarray:
            return self._without(half, probe, errors)(self.features[half])

        jobs = [partial(job, probe, half) for probe in probes for half in self.halves]
        thread_pools()  # Its first use looks through the libraries, which threads must not.
        parts = share_out(jobs, self.ranks)
        return [self._joined(parts[first : first + 2]) for first in range(0, len(parts), 2)]

    def _without(self, half: np.ndarray, probe: Probe, errors: np.ndarray) -> Guess:
        return probe(self.features[~half], errors[~half], self.weight[~half])

    def _joined(self, by_half: list[np.ndarray]) -> np.ndarray:
        joined = np.empty((len(self.unit), by_half[0].shape[1]))
        for half, values in zip(self.halves, by_half, strict=True):
            joined[half] = values
        return joined

    def mean(self, values: np.ndarray) -> float:
        return float(np.mean(self.weight * values))

    def score(self, values: np.ndarray) -> float:
        """The mean's t statistic, as the normal score with the same tail: clusters may be few."""
        mean, degrees = self.mean(values), self.unit.max()
        spread = np.linalg.norm(np.bincount(self.unit, self.weight * (values - mean)))
        t = abs(mean) * len(values) / (spread or np.inf) * (degrees / (degrees + 1)) ** 0.5
        return float(np.sign(mean) * min(t, -ndtri(stdtr(degrees, -t))))


def trees(
    columns: np.ndarray, features: np.ndarray, errors: np.ndarray, weight: np.ndarray
) -> Guess:
    """Guesses the first error only, from some ``columns``."""
    model = boost(features[:, columns], errors[:, 0], weight, TREES, seed=0)

    def guess(features: np.ndarray) -> np.ndarray:
        with one_thread():
            return model.predict(features[:, columns])[:, None]

    return guess


def neighbours(
    projection: np.ndarray, features: np.ndarray, errors: np.ndarray, weight: np.ndarray
) -> Guess:
    """The mean errors of the nearest rows, once the features are multiplied by ``projection``."""
    random = np.random.default_rng(0)

    def points(features: np.ndarray) -> np.ndarray:
        # Without the jitter, all the rows of a cell would get the same few neighbours.
        jitter = random.normal(0, 1e-4, (len(features), projection.shape[1]))
        return bounded(features) @ projection + jitter

    index = KDTree(points(features), balanced_tree=False)
    ranks = range(1, 1 + min(NEIGHBOURS, len(features)))

    def guess(features: np.ndarray) -> np.ndarray:
        nearest = index.query(points(features), list(ranks), eps=3)[1]
        return (errors * weight[:, None])[nearest].sum(1) / weight[nearest].sum(1, keepdims=True)

    return guess


def same_level(
    category: Category, features: np.ndarray, errors: np.ndarray, weight: np.ndarray
) -> Guess:
    """The mean errors of the rows that share a level."""

    def level(features: np.ndarray) -> np.ndarray:
        return level_index(torch.from_numpy(features), *category).numpy()

    total = partial(np.bincount, level(features), minlength=1 + category.size)
    sums = np.column_stack([total(weight * error) for error in errors.T])
    means = sums / total(weight).clip(min=1e-12)[:, None]
    return lambda features: means[level(features)]


def same_value(column: int, features: np.ndarray, errors: np.ndarray, weight: np.ndarray) -> Guess:
    """The mean errors of the rows that share a number, which may be the name of a group."""
    values, place = np.unique(features[:, column], return_inverse=True)
    sums = np.column_stack([np.bincount(place, weight * error) for error in errors.T])
    means = sums / np.bincount(place, weight)[:, None]

    def guess(features: np.ndarray) -> np.ndarray:
        nearest = np.searchsorted(values, features[:, column]).clip(max=len(values) - 1)
        return means[nearest] * (values[nearest] == features[:, column])[:, None]

    return guess


def likeliest_names(sample: Sample, errors: np.ndarray) -> list[int]:
    """The number whose repeated values say most about some errors, if any has many such values."""
    excess, errors = {}, errors[:RELEVANCE_ROWS]
    for column, values in enumerate(sample.features[:RELEVANCE_ROWS].T):
        distinct, place = np.unique(values, return_inverse=True)
        if FEW_VALUES < len(distinct) < len(values) * MOST_DISTINCT:
            squares = np.bincount(place, errors) ** 2 / np.bincount(place)
            excess[column] = squares.sum() - len(distinct) * errors.var()
    return sorted(excess, key=lambda column: -excess[column])[:1]


def probes(
    sample: Sample, categories: Sequence[Category], relevance: np.ndarray
) -> Iterator[Probe]:
    """Every probe. ``relevance`` says which features deserve a closer look."""
    yield partial(trees, sample.splittable)
    features = bounded(sample.features[:AXIS_ROWS])
    # A rare level's number is a name, and says nothing of who is near.
    for category in categories:
        features[:, category.numbered] = 0
    axes = np.linalg.svd(features - features.mean(0), full_matrices=False)[2]
    yield partial(neighbours, axes[:MOST_DIMENSIONS].T)
    if relevance.any():
        leading = np.argsort(-relevance)[:MOST_WEIGHTED]
        projection = np.zeros((len(relevance), len(leading)))
        projection[leading, range(len(leading))] = np.sqrt(relevance[leading] / relevance.max())
        yield partial(neighbours, projection)
    yield from (partial(same_level, category) for category in categories)
    yield from (partial(same_value, each) for each in likeliest_names(sample, sample.values[:, 1]))


def relevance_to(sample: Sample, values: np.ndarray) -> np.ndarray:
    """How much each feature has to do with some values that hold no noise."""
    part = slice(RELEVANCE_ROWS)
    return split_gains(boost(sample.features[part], values[part], sample.weight[part], TREES, 0))


def bounded(features: np.ndarray) -> np.ndarray:
    return soft_clip(torch.from_numpy(features)).numpy()


def has_pattern(rows: Regression, errors: Callable[[Targeted], Tensor]) -> bool:
    """Whether trees can guess the ``errors``, of shape ``(rows, 1)``."""
    sample = Sample.of(rows, errors)
    if sample is None:
        return False
    (guesses,) = sample.guesses([partial(trees, sample.splittable)], sample.values)
    return rows.agree(sample.score(guesses[:, 0] * sample.values[:, 0]) > PATTERN_EVIDENCE)
