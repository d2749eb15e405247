"""Weights for an outcome whose noise differs greatly with the covariates, as money's does."""

from torch import Tensor

from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.rows import Columns, Rows
from ivdl_torch.rows.columns import Finished

MOST_ROWS = 2**15  # The noise's size needs only a rough fit.
# Under this coefficient of variation of the noise's size, reweighting gains next to nothing.
LEAST_VARIATION = 0.4
MOST_RATIO = 3.0  # More would lean on that rough fit too hard.


def weigh_by_noise(rows: Rows[Finished], width: int) -> bool:
    """Divide the precision by the noise's variance given the first ``width`` features.

    Returns whether the noise varied enough to do so.
    """

    def error_size(block: Finished) -> Columns:
        return {"target": ((block["target"] - block["preliminary"]) * block["compliance"]).abs()}

    sizes = rows.view(error_size).narrow(width)
    sample = sizes.head(MOST_ROWS)
    members = fit_auto(sample).members
    mean = POPULATION.mean(sample, lambda block: block["target"])

    def relative_size(block: Finished) -> Tensor:
        return (out_of_fold(members, block, rows.folds)[0] / mean).clamp(1 / MOST_RATIO, MOST_RATIO)

    def reweighted(block: Finished) -> Columns:
        return {"precision": block["precision"] / relative_size(block).square()}

    variation = POPULATION.mean(sample, lambda block: (relative_size(block) - 1).square())
    if not variation > LEAST_VARIATION**2:
        return False
    sizes.store(reweighted)
    return True
