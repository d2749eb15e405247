"""Allow for rows that taught each other's pushes, as they do once sets of folds are averaged.

Each such pair adds the product of their errors in treatment and outcome to an average's variance,
which sums over single rows miss. That is ρ² times the part of the mean g² that is noise, where ρ is
the correlation of the two errors.
"""

import torch
from torch import Tensor

from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import CrossFitted, Indexed
from ivdl_torch.rows.folds import ONE_WAY_FOLDS, TEACHERS
from ivdl_torch.stages.average import stored_average
from ivdl_torch.stages.sides import side_residuals

# What one set of folds adds to the noise in g², in units of the noise that all the rows leave.
FOLDS_NOISE = ONE_WAY_FOLDS / TEACHERS - 1


def store_mutuality(rows: Rows[CrossFitted]) -> None:
    if "spreads" not in rows.first:
        return
    late = stored_average(rows).late

    def products(block: CrossFitted) -> Tensor:
        outcome, treatment = side_residuals(block)
        errors = torch.stack([outcome - late * treatment, treatment])
        return errors * block["weight"] @ errors.T

    (outcome, both), (_, treatment) = rows.total(products).tolist()
    indexed = rows.gaining(Indexed)
    spread = indexed.mean(lambda block: block["spreads"].mean(1))
    square = indexed.mean(lambda block: block["pushes"].square().mean(1))
    factor = 1 + both**2 / (outcome * treatment + TINY) * spread / (FOLDS_NOISE * square)
    rows.store(lambda block: {"mutuality": torch.full_like(block["weight"], factor)})
