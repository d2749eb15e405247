"""What is left of some columns after a linear fit on the features and the strata."""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from ivdl_torch.nn.embeddings import level_index
from ivdl_torch.rows import Block, Rows
from ivdl_torch.study.schema import Schema

# The share of its square under which a direction counts as collinear. Features have seven digits.
RANK_TOLERANCE = 1e-9

# From a block, an array of shape (rows, columns).
Table = Callable[[Block], np.ndarray]


def partial_out(rows: Rows, schema: Schema, columns: Table) -> tuple[Table, int]:
    """The residuals for a block of these rows, and the coefficients that errors allow for."""
    sizes = [1 + each.size for each in rows.categories]
    sizes += [schema.strata["count"]] if schema.strata else []
    is_plain = rows.is_plain

    def design(block: Block) -> tuple[np.ndarray, sparse.csr_array]:
        """The constant, the plain features and the columns; and the levels' indicators."""
        features = block["features"].cpu()
        plain = features.numpy()[:, is_plain]
        dense = np.column_stack([np.ones(len(features)), plain, columns(block)])
        levels = [level_index(features, *category) for category in rows.categories]
        levels += [block["stratum"].cpu()] if schema.strata else []
        place = np.array([each.numpy() for each in levels], int).reshape(len(sizes), len(dense))
        place = (place.T + np.cumsum([0, *sizes])[:-1]).ravel()
        layout = np.ones(len(place)), place, np.arange(len(dense) + 1) * len(sizes)
        return dense, sparse.csr_array(layout, shape=(len(dense), sum(sizes)))

    def products(block: Block) -> np.ndarray:
        (dense, levels), weight = design(block), block["weight"].cpu().numpy().astype(float)
        weighted, sums = dense * weight[:, None], np.empty(3, object)
        sums[:] = weighted.T @ dense, levels.T @ weighted, levels.T @ (levels * weight[:, None])
        return sums

    squares, cross, overlap = reduce(add, rows.gather(reduce(add, map(products, rows))))
    level_means = solve_levels(overlap.tocsr(), cross)
    count = len(squares) - 1 - is_plain.sum()
    slopes, rank = solve_plain(squares - cross.T @ level_means, np.diag(squares), count)
    level_effects = level_means @ slopes

    def residuals(block: Block) -> np.ndarray:
        dense, levels = design(block)
        return dense @ slopes - levels @ level_effects

    if schema.strata and schema.strata["within_clusters"]:  # Clustered errors allow for these.
        rank -= int(np.count_nonzero(overlap.diagonal()[-sizes[-1] :])) - 1
    return residuals, int(rank + level_rank(overlap.tocsr(), len(sizes)))


def solve_levels(overlap: sparse.csr_array, cross: np.ndarray) -> np.ndarray:
    """Regress each dense column on the indicators. One category takes a single step."""
    if not len(cross):
        return cross
    weight = np.where(overlap.diagonal() > 0, overlap.diagonal(), 1)
    system = overlap + sparse.diags_array(1e-13 * weight)
    options = {"M": sparse.diags_array(1 / weight), "rtol": 1e-11, "maxiter": 5000}
    return np.column_stack([cg(system, column, **options)[0] for column in cross.T])


def solve_plain(squares: np.ndarray, sizes: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """The matrix that turns the dense columns into the last few's residuals, and the rank."""
    scale = np.sqrt(np.where(sizes[:-count] > 0, sizes[:-count], 1))[:, None]
    values, vectors = np.linalg.eigh(squares[:-count, :-count] / scale / scale.T)
    real = values > RANK_TOLERANCE
    directions = vectors[:, real] / scale
    slopes = directions / values[real] @ (directions.T @ squares[:-count, -count:])
    return np.vstack([-slopes, np.eye(count)]), int(real.sum())


def level_rank(overlap: sparse.csr_array, factors: int) -> int:
    """Exact for two categories. Each further one is taken to repeat only what those do."""
    seen = np.flatnonzero(overlap.diagonal())
    if factors < 2:
        return len(seen)
    return len(seen) - (factors - 1) * connected_components(overlap[seen][:, seen] != 0)[0]
