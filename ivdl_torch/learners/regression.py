"""One way in to every learner."""

from typing import Any

from torch import nn

from ivdl_torch.learners.auto import fit_growing
from ivdl_torch.learners.closed_form.kernels import fit_kernel_ridge, fit_local_linear
from ivdl_torch.learners.closed_form.linear import fit_lasso, fit_linear
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.neural.networks import fit_module, fit_network
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.scikit import fit_scikit
from ivdl_torch.rows import Kind, Regression, Rows

CLOSED_FORMS = {
    "linear": fit_linear,
    "lasso": fit_lasso,
    "kernel_ridge": fit_kernel_ridge,
    "local_linear": fit_local_linear,
}


def regress(
    learner: Any, rows: Regression, training: Training, *, binary: bool = False, whole: bool = False
) -> Fit:
    """Cross-fit ``target`` on ``features`` under ``weight``.

    ``binary`` says that the target is 0 or 1, and ``whole`` that new rows will be predicted.
    """
    if not rows.sample.shape[1]:
        return fit_linear(rows)
    if isinstance(learner, nn.Module):
        return fit_module(learner, rows, training, binary)
    if not isinstance(learner, str):
        return fit_scikit(learner, rows, training.seed, whole)
    if learner in CLOSED_FORMS:
        return CLOSED_FORMS[learner](rows)
    return fit_network(rows, training) if learner == "mlp" else fit_growing(rows, training)


def seen_by(learner: Any, rows: Rows[Kind]) -> Rows[Kind]:
    """Only the default learners tell a category's rare levels apart."""
    return rows if learner == "auto" else rows.pooled()
