"""Convex weights for competing fits, from their out-of-fold errors."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from ivdl_torch.data.batches import fold_chunks
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.learners.gram import COLUMNS, TINY, add

LEAST_SHARE = 0.01


@torch.no_grad()
def error_products(rows: Rows, branches: Callable[[Tensor], Tensor]) -> np.ndarray:
    """Weighted sums of products of the branches' out-of-fold errors."""

    def products(part: Block) -> Tensor:
        errors = (branches(part["features"]) - part["target"][..., None]).flatten(0, 1).double()
        return errors.T * part["weight"].flatten() @ errors

    def summand(block: Block) -> Tensor:
        return add(map(products, fold_chunks(block, COLUMNS[:3], rows.folds)))

    return rows.total(summand).cpu().numpy()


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
