"""Least squares on the indicators of several factors' levels, as sparse arrays on the host."""

from collections.abc import Sequence
from itertools import compress, pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu

from ivdl_torch.errors import InputError

MOST_STEPS = 5000  # Of conjugate gradients, after which the system is factorised.
# The normal equations' error, as a part of their size: that aimed for, and the most allowed.
TOLERANCE, MOST_ERROR = 1e-11, 1e-6


def indicators(levels: Sequence[ArrayLike], sizes: Sequence[int], count: int) -> sparse.csr_array:
    """Of shape ``(count, all levels)``, from each factor's level in each of ``count`` rows."""
    place = np.array(levels, int).reshape(len(sizes), count).T + np.cumsum([0, *sizes])[:-1]
    layout = np.ones(place.size), place.ravel(), np.arange(count + 1) * len(sizes)
    return sparse.csr_array(layout, shape=(count, sum(sizes)))


def overlap_of(levels: sparse.csr_array, weight: np.ndarray) -> sparse.csr_array:
    """The weight of the rows that have both of two levels: the normal equations' matrix."""
    return (levels.T @ (levels * weight[:, None])).tocsr()


def solve_levels(overlap: sparse.csr_array, cross: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each level's effect on some columns, from their weighted sums by level.

    ``sizes`` are the columns' weighted norms, which tell a sum from its rounding.
    """
    if not cross.size:
        return cross
    weight = np.where(overlap.diagonal() > 0, overlap.diagonal(), 1)
    system = overlap + sparse.diags_array(1e-13 * weight)
    options = {"M": sparse.diags_array(1 / weight), "rtol": TOLERANCE, "maxiter": MOST_STEPS}
    solutions = []
    for column, size in zip(cross.T, sizes, strict=True):
        solution, has_failed = cg(system, column, atol=TOLERANCE * size, **options)
        if has_failed:  # The levels are barely connected, and so their factorisation is sparse.
            return factorised(system, cross, sizes)
        solutions.append(solution)
    return np.column_stack(solutions)


def factorised(system: sparse.csr_array, cross: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    try:
        effects = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(cross)
    except (MemoryError, RuntimeError):
        raise NotConverged from None
    errors, wholes = np.linalg.norm([system @ effects - cross, cross], axis=1)
    if not (errors <= MOST_ERROR * (wholes + sizes)).all():
        raise NotConverged
    return effects


class NotConverged(InputError):
    """The levels' effects could not be found."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The projections on the fixed effects and categories did not converge: their levels "
            "are barely connected, or the weights are too uneven. Absorb fewer columns, or keep "
            "only the levels that many rows link to the rest."
        )


def free_effects(overlap: sparse.csr_array, sizes: Sequence[int], nested: Sequence[bool]) -> int:
    """The number of coefficients that standard errors allow for, as in reghdfe.

    It is exact for two factors. Each further one loses as many as it repeats of any one before it.
    Those that are ``nested`` in clusters count only as a constant.
    """
    ends, is_seen = pairwise(np.cumsum([0, *sizes])), overlap.diagonal() > 0
    seen = [start + np.flatnonzero(is_seen[start:stop]) for start, stop in ends]
    earlier, count = [*compress(seen, nested)], int(any(nested))

    def repeated(first: np.ndarray, second: np.ndarray) -> int:
        both = np.concatenate([first, second])
        return int(connected_components(overlap[both][:, both] != 0)[0])

    for own in (each for each, is_nested in zip(seen, nested, strict=True) if not is_nested):
        count += len(own) - max((repeated(other, own) for other in earlier), default=0)
        earlier.append(own)
    return count


class Projection:
    """The weighted regression on some factors, for rows that are all in memory."""

    def __init__(self, levels: np.ndarray, weight: np.ndarray) -> None:
        """``levels`` is ``(rows, factors)``."""
        self.indicators = indicators(list(levels.T), levels.max(0) + 1, len(levels))
        self.weight, self.overlap = weight, overlap_of(self.indicators, weight)

    def spread(self, weighted: np.ndarray) -> np.ndarray:
        """The fitted values of ``(rows, columns)``, which are given times their weights."""
        cross, sizes = self.indicators.T @ weighted, np.linalg.norm(weighted, axis=0)
        return self.indicators @ solve_levels(self.overlap, cross, sizes)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of one column or several."""
        table = values.reshape(len(values), -1)
        return values - self.spread(table * self.weight[:, None]).reshape(values.shape)
