"""Quick models that look for a pattern in a fit's held-out errors.

A probe learns from the errors of half of a sample, and guesses those of the other half. It is far
too rough to mend a fit, but it shows whether one has more to learn.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ivdl_torch.learners.boosting import boost, one_thread, split_gains, worth_splitting
from ivdl_torch.learners.closed_form.cells import Cells, likeliest_cells
from ivdl_torch.learners.sample import Guess, Probe, Sample
from ivdl_torch.nn.stacked import soft_clip
from ivdl_torch.rows import Regression, Targeted

# More neighbours guess better and take longer. Axes and relevance are judged on the fewer rows.
NEIGHBOURS, AXIS_ROWS, RELEVANCE_ROWS = 8, 2**12, 2**13
# Neighbours are found fast, and are near, only in a few dimensions.
MOST_DIMENSIONS, MOST_WEIGHTED = 10, 6
# Standard errors by which guesses must follow the errors for a larger model to be worth its time.
PATTERN_EVIDENCE = 4.5


def trees(
    columns: np.ndarray, features: np.ndarray, errors: np.ndarray, weight: np.ndarray
) -> Guess:
    """Guesses the first error only, from some ``columns``."""
    model = boost(features[:, columns], errors[:, 0], weight)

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


def same_cell(cells: Cells, features: np.ndarray, errors: np.ndarray, weight: np.ndarray) -> Guess:
    """The mean errors of the rows that share a cell."""

    def cell(features: np.ndarray) -> np.ndarray:
        return cells(torch.from_numpy(features))[:, 0].long().numpy()

    total = partial(np.bincount, cell(features), minlength=1 + len(cells.keys))
    sums = np.column_stack([total(weight * error) for error in errors.T])
    means = sums / total(weight).clip(min=1e-12)[:, None]
    return lambda features: means[cell(features)]


def probes(sample: Sample, errors: np.ndarray, relevance: np.ndarray) -> Iterator[Probe]:
    """Every probe of some errors. ``relevance`` says which features deserve a closer look."""
    yield partial(trees, worth_splitting(sample.rows))
    features = bounded(sample.features[:AXIS_ROWS])
    # A rare level's number is a name, and says nothing of who is near.
    for category in sample.rows.categories:
        features[:, category.numbered] = 0
    axes = np.linalg.svd(features - features.mean(0), full_matrices=False)[2]
    yield partial(neighbours, axes[:MOST_DIMENSIONS].T)
    if relevance.any():
        leading = np.argsort(-relevance)[:MOST_WEIGHTED]
        projection = np.zeros((len(relevance), len(leading)))
        projection[leading, range(len(leading))] = np.sqrt(relevance[leading] / relevance.max())
        yield partial(neighbours, projection)
    if cells := likeliest_cells(sample, errors):
        yield partial(same_cell, cells)


def relevance_to(sample: Sample, values: np.ndarray) -> np.ndarray:
    """How much each feature has to do with some values that hold no noise."""
    part = slice(RELEVANCE_ROWS)
    return split_gains(boost(sample.features[part], values[part], sample.weight[part]))


def bounded(features: np.ndarray) -> np.ndarray:
    return soft_clip(torch.from_numpy(features)).numpy()


def tree_guesses(sample: Sample) -> np.ndarray:
    """Of the sample's first value."""
    return sample.guesses([partial(trees, worth_splitting(sample.rows))], sample.values)[0][:, 0]


def is_guessed(sample: Sample, guesses: np.ndarray, evidence: float = PATTERN_EVIDENCE) -> bool:
    return sample.score(guesses * sample.values[:, 0]) > evidence


def has_pattern(rows: Regression, errors: Callable[[Targeted], Tensor]) -> bool:
    """Whether trees can guess the ``errors``, of shape ``(rows, 1)``."""
    sample = Sample.of(rows, errors)
    return sample is not None and rows.agree(is_guessed(sample, tree_guesses(sample)))
