"""Stacking, the one way to combine: convex weights for fits, from their out-of-fold errors."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from ivdl_torch.learners.sums import TINY, independent_rows
from ivdl_torch.rows import Regression, Targeted

LEAST_SHARE = 0.01  # A fit with a smaller one is not worth evaluating.


def stack(rows: Regression, predictions: Callable[[Targeted], Tensor]) -> list[float]:
    """The shares of some out-of-fold ``predictions``, ``(rows, fits)``, under Jeffreys's prior."""
    products = rows.total(lambda block: error_products(predictions(block), block)).cpu().numpy()
    return mix(products, independent_rows(rows), [0.5] * len(products))


def error_products(predictions: Tensor, part: Targeted) -> Tensor:
    """Weighted sums of products of the errors of ``predictions``, whose last axis is the fits."""
    errors = (predictions - part["target"][..., None]).flatten(0, -2).double()
    return errors.T * part["weight"].flatten() @ errors


def mix(products: np.ndarray, units: float, prior: Sequence[float]) -> list[float]:
    """The most probable shares under a Dirichlet prior, given ``units`` independent rows.

    ``products`` are the sums of products of the errors. The prior's pseudo-counts decide where
    the errors cannot. Shares too small to matter become zero.
    """
    best = products.diagonal().min()
    excess, counts = (products - best) * units / (2 * max(best, TINY)), np.array(prior)

    def objective(logits: np.ndarray) -> tuple[float, np.ndarray]:
        log_shares = log_softmax(logits)
        shares = np.exp(log_shares)
        slope = 2 * excess @ shares * shares - counts
        return shares @ excess @ shares - counts @ log_shares, slope - shares * slope.sum()

    start = np.log(counts) - np.log1p(excess.diagonal()) / 2
    shares = np.exp(log_softmax(minimize(objective, start, jac=True, method="BFGS").x))
    shares[shares < LEAST_SHARE] = 0
    return (shares / shares.sum()).tolist()
