"""What is left of some columns after a linear fit on the features and what is absorbed."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy import sparse

from ivdl_torch.design.absorbing import Absorbing
from ivdl_torch.levels import free_effects, indicators, overlap_of, solve_levels
from ivdl_torch.nn.embeddings import level_index
from ivdl_torch.rows import Block, Rows, read

if TYPE_CHECKING:
    from ivdl_torch.design.treatment import Treatment

# The share of its square under which a direction counts as collinear. Features have seven digits.
RANK_TOLERANCE = 1e-9

# From a block, an array of shape (rows, columns).
Table = Callable[[Block], np.ndarray]


class Partialled(NamedTuple):
    """The residuals of a block, and the number of coefficients that standard errors allow for."""

    residuals: Table
    rank: int


def roles(treatment: "Treatment") -> Table:
    """The outcome, each contrast's treatment, and a binary instrument."""

    def table(block: Block) -> np.ndarray:
        taken = (treatment.taken(place, block) for place in range(treatment.n_contrasts))
        columns = [block["outcome"], *taken, block["instrument"]]
        return torch.stack([column.double() for column in columns], dim=1).cpu().numpy()

    return table


def partial_out(rows: Rows, absorbing: Absorbing, columns: Table) -> Partialled:
    """Regress some columns on the features and the absorbed factors."""
    sizes = [1 + each.size for each in rows.categories]
    sizes += [count for _, count in absorbing.factors]
    is_plain = rows.is_plain

    def design(block: Block) -> tuple[np.ndarray, sparse.csr_array]:
        """The constant, the plain features and the columns; and the levels' indicators."""
        features = block["features"].cpu()
        plain = features.numpy()[:, is_plain], absorbing.regressors(block)
        dense = np.column_stack([np.ones(len(features)), *plain, columns(block)])
        levels = [level_index(features, *category) for category in rows.categories]
        levels += [read(block, name).cpu() for name, _ in absorbing.factors]
        return dense, indicators([each.numpy() for each in levels], sizes, len(dense))

    def products(block: Block) -> np.ndarray:
        (dense, levels), weight = design(block), block["weight"].cpu().numpy().astype(float)
        weighted, sums = dense * weight[:, None], np.empty(3, object)
        sums[:] = weighted.T @ dense, levels.T @ weighted, overlap_of(levels, weight)
        return sums

    squares, cross, overlap = rows.summed(map(products, rows))
    level_means = solve_levels(overlap, cross, np.sqrt(np.diag(squares)))
    count = len(squares) - 1 - is_plain.sum() - absorbing.regressors(rows.first).shape[1]
    slopes, rank = solve_plain(squares - cross.T @ level_means, np.diag(squares), count)
    level_effects = level_means @ slopes

    def residuals(block: Block) -> np.ndarray:
        dense, levels = design(block)
        return dense @ slopes - levels @ level_effects

    nested = [False] * len(rows.categories)
    nested += [name in absorbing.nested for name, _ in absorbing.factors]
    return Partialled(residuals, rank + free_effects(overlap, sizes, nested))


def solve_plain(squares: np.ndarray, sizes: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """The matrix that turns the dense columns into the last few's residuals, and the rank."""
    scale = np.sqrt(np.where(sizes[:-count] > 0, sizes[:-count], 1))[:, None]
    values, vectors = np.linalg.eigh(squares[:-count, :-count] / scale / scale.T)
    real = values > RANK_TOLERANCE
    directions = vectors[:, real] / scale
    slopes = directions / values[real] @ (directions.T @ squares[:-count, -count:])
    return np.vstack([-slopes, np.eye(count)]), int(real.sum())
