"""Effects of fine cells: the repeated values of one column or two, which may name groups.

Networks take a number for a quantity, so they learn such cells slowly or never.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.learners.closed_form.levels import fit_levels
from ivdl_torch.learners.sample import Sample
from ivdl_torch.learners.sums import Start
from ivdl_torch.rows import Category, Regression

MOST_COLUMNS = 8  # Of the finest, that are tried alone and in pairs.
# A network learns fewer cells itself, and a column with a larger share hardly repeats.
FEW_VALUES, MOST_DISTINCT = 12, 0.9
MODULUS = 2**31 - 1  # A prime, for the hash of a cell's values.


class Cells(nn.Module):
    """Numbers the cell that a row's ``columns`` put it in, from 1, or 0 if it has no known key."""

    def __init__(self, columns: Sequence[int], features: Tensor) -> None:
        super().__init__()
        factors = np.random.default_rng(0).integers(MODULUS, size=len(columns))
        self.columns, self.factors = map(nn.Buffer, map(torch.tensor, (columns, factors)))
        self.keys = nn.Buffer(self.hashed(features).unique())

    def hashed(self, features: Tensor) -> Tensor:
        # Adding zero gives −0.0 the bits of 0.0.
        bits = (features.index_select(-1, self.columns) + 0.0).view(torch.int32).long()
        return (bits * self.factors % MODULUS).sum(-1) % MODULUS

    def forward(self, features: Tensor) -> Tensor:
        keys = self.hashed(features)
        place = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        return ((1 + place) * (self.keys[place] == keys))[..., None].float()


def likeliest_cells(sample: Sample, errors: np.ndarray) -> Cells | None:
    """The cells in which all the ``errors``, ``(rows, any)``, differ most clearly from chance."""
    features = torch.from_numpy(sample.features)
    finest = finest_columns(sample)
    best, least_excess = None, 0.0
    for columns in [*finest, *(first + second for first, second in combinations(finest, 2))]:
        cells = Cells(columns, features)
        if FEW_VALUES < len(cells.keys) < MOST_DISTINCT * len(features):
            cell = cells(features)[:, 0].long().numpy()
            excess = min(excess_squares(cell, sample, error) for error in errors.T)
            if excess > least_excess:
                best, least_excess = cells, excess
    return best


def finest_columns(sample: Sample) -> list[list[int]]:
    """The features of each of the columns with the most values that still repeat."""
    rows = sample.rows
    distinct = 1 + (np.diff(rows.sorted_sample) != 0).sum(1)
    repeats = rows.is_plain & rows.can_bend & (distinct < MOST_DISTINCT * len(rows.sample))
    sized = [(distinct[place], [int(place)]) for place in np.flatnonzero(repeats)]
    sized += [(each.size, list(range(each.start, each.numbered.stop))) for each in rows.categories]
    return [columns for _, columns in sorted(sized, reverse=True)[:MOST_COLUMNS]]


def excess_squares(cell: np.ndarray, sample: Sample, errors: np.ndarray) -> float:
    """How much more of the errors the cells' means explain than chance would, less its error.

    Only rows of different clusters count, since no model sees a held-out row's own cluster.
    """
    errors, counts = sample.weight * errors, np.bincount(cell).clip(1)
    own = errors
    if sample.unit.max() + 1 < len(cell):
        part = np.unique(cell * len(cell) + sample.unit, return_inverse=True)[1]
        own = np.bincount(part, errors)[part]
    products = (np.bincount(cell, errors) ** 2 - np.bincount(cell, errors * own)) / counts
    return float((products.sum() - 2 * np.linalg.norm(products)) / (errors @ errors or 1))


def fit_cells(rows: Regression, start: Start, cells: Cells, binary: bool) -> nn.Module | None:
    """Random effects that add to ``start``, or ``None`` if the cells do not clearly differ."""
    cells = cells.to(rows.device)
    numbered = rows.reading(lambda b: cells(b["features"]), [Category(0, 0, len(cells.keys))])
    levels = fit_levels(numbered, start, binary)
    return nn.Sequential(cells, levels) if levels.tables[0].any() else None
