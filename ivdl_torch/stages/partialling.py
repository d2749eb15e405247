"""What is left of the outcome, the treatment and the instrument after a linear fit on the rest.

By Frisch, Waugh and Lovell, OLS and 2SLS are ratios of the means of these residuals' products.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from ivdl_torch.nn.embeddings import level_index
from ivdl_torch.rows import Block, Column, Rows, read
from ivdl_torch.study.schema import Schema

# The share of its square under which a direction counts as collinear. Features have seven digits.
RANK_TOLERANCE = 1e-9
CARRIED: tuple[Column, ...] = ("weight", "cluster", "second_cluster", "copies")


def partial_out(rows: Rows, schema: Schema) -> tuple[Iterator[pd.DataFrame], int]:
    """A frame for each of this rank's blocks, and the coefficients that the errors allow for."""
    sizes = [1 + each.size for each in rows.categories]
    sizes += [schema.strata["count"]] if schema.strata else []
    is_plain = rows.is_plain

    def design(block: Block) -> tuple[np.ndarray, sparse.csr_array]:
        """The constant, the plain features and the three roles; and the levels' indicators."""
        features = block["features"].cpu()
        roles = [read(block, name).cpu() for name in ("outcome", "treatment", "instrument")]
        dense = np.column_stack([np.ones(len(features)), features.numpy()[:, is_plain], *roles])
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
    slopes, rank = solve_plain(squares - cross.T @ level_means, np.diag(squares))
    level_effects = level_means @ slopes

    def residuals(block: Block) -> pd.DataFrame:
        dense, levels = design(block)
        columns = np.column_stack([dense[:, -3:], dense @ slopes - levels @ level_effects])
        columns[:, [0, 3]] *= schema.outcome_scale
        columns[:, 0] += schema.outcome_center
        frame = pd.DataFrame(columns, columns=["y", "a", "z", "net_y", "net_a", "net_z"])
        return frame.assign(**{n: read(block, n).cpu().numpy() for n in CARRIED if n in block})

    if schema.strata and schema.strata["within_clusters"]:  # Clustered errors allow for these.
        rank -= int(np.count_nonzero(overlap.diagonal()[-sizes[-1] :])) - 1
    return map(residuals, rows), int(rank + level_rank(overlap.tocsr(), len(sizes)))


def solve_levels(overlap: sparse.csr_array, cross: np.ndarray) -> np.ndarray:
    """Regress each dense column on the indicators. One category takes a single step."""
    if not len(cross):
        return cross
    weight = np.where(overlap.diagonal() > 0, overlap.diagonal(), 1)
    system = overlap + sparse.diags_array(1e-13 * weight)
    options = {"M": sparse.diags_array(1 / weight), "rtol": 1e-11, "maxiter": 5000}
    return np.column_stack([cg(system, column, **options)[0] for column in cross.T])


def solve_plain(squares: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """The matrix that turns the dense columns into the last three's residuals, and the rank."""
    scale = np.sqrt(np.where(sizes[:-3] > 0, sizes[:-3], 1))[:, None]
    values, vectors = np.linalg.eigh(squares[:-3, :-3] / scale / scale.T)
    real = values > RANK_TOLERANCE
    directions = vectors[:, real] / scale
    slopes = directions / values[real] @ (directions.T @ squares[:-3, -3:])
    return np.vstack([-slopes, np.eye(3)]), int(real.sum())


def level_rank(overlap: sparse.csr_array, factors: int) -> int:
    """Exact for two categories. Each further one is taken to repeat only what those do."""
    seen = np.flatnonzero(overlap.diagonal())
    if factors < 2:
        return len(seen)
    return len(seen) - (factors - 1) * connected_components(overlap[seen][:, seen] != 0)[0]
