"""The many-instrument correction of the variance, for a g that is averaged over sets of folds.

Two rows are then in each other's first stage. Each such pair adds the product of their errors in
treatment and outcome to an average's variance, which sums over single rows miss. That is ρ² times
the part of the mean g² that is noise, where ρ is the correlation of the two errors.
"""

import torch
from torch import Tensor

from ivdl_torch.design.late import stored_average
from ivdl_torch.design.recentred import nuisance_residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import CrossFitted, FirstStage
from ivdl_torch.rows.folds import ONE_WAY_FOLDS, TEACHERS

# What one set of folds adds to the noise in g², in units of the noise that all the rows leave.
FOLDS_NOISE = ONE_WAY_FOLDS / TEACHERS - 1


def with_many_instrument_variance(given: Rows[CrossFitted]) -> Rows[CrossFitted]:
    """Add the factor on each row's variance, as ``mutuality``."""
    rows, late = given.extended(), stored_average(given).late

    def products(block: CrossFitted) -> Tensor:
        outcome, treatment = nuisance_residuals(block)
        errors = torch.stack([outcome - late * treatment, treatment])
        return errors * block["weight"] @ errors.T

    (outcome, both), (_, treatment) = rows.total(products).tolist()
    learnt = rows.gaining(FirstStage)
    noise = POPULATION.mean(learnt, lambda block: block["split_variances"].mean(1))
    square = POPULATION.mean(learnt, lambda block: block["recentred"].square().mean(1))
    factor = 1 + both**2 / (outcome * treatment + TINY) * noise / (FOLDS_NOISE * square)
    rows.store(lambda block: {"mutuality": torch.full_like(block["weight"], factor)})
    return rows
