"""Values of the rows less their means given the covariates and whatever is absorbed."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from ivdl_torch.design.absorbing import Absorbing
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto, fit_growing
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.growing import has_more_to_learn
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Block, Rows, Values


@contextmanager
def kept(rows: Rows, values: Values) -> Iterator[Values]:
    """The same values, computed once."""
    with rows.aside(lambda block: {"target": values(block)}) as read:
        yield lambda block: read(block, "target")


def residuals(
    rows: Rows,
    absorbing: Absorbing,
    values: Values,
    training: Training | None,
    centred: bool = False,
) -> Values:
    """The values less an out-of-fold fit. Given ``training``, that grows if it misses a pattern.

    Values that are ``centred`` already are left as they are unless they show one.
    """
    within = values if centred else absorbing.demeaned(rows, values)
    if not rows.sample.shape[1]:
        return within
    scale = POPULATION.mean(rows, lambda block: within(block).square()) ** 0.5 or 1
    regression = rows.regression(lambda block: {"target": within(block) / scale})
    members = None if centred else fit_auto(regression).members

    def errors(block: Block) -> Tensor:
        if members is None:
            return within(block)
        return within(block) - scale * out_of_fold(members, block, rows.folds)[0]

    def standardised(block: Block) -> Tensor:
        return errors(block)[:, None] / scale

    if training and has_more_to_learn(regression, standardised, training):
        members = fit_growing(regression, training).members
    return errors
