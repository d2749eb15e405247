"""Values of the rows less their means given the covariates and the strata."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ivdl_torch.learners.auto import fit_auto, fit_growing
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.growing import has_more_to_learn
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Block, Rows
from ivdl_torch.study.schema import Schema

# From a block, a value or a vector for each row.
Values = Callable[[Any], Tensor]


@contextmanager
def kept(rows: Rows, values: Values) -> Iterator[Values]:
    """The same values, computed once."""
    with rows.aside(lambda block: {"target": values(block)}) as read:
        yield lambda block: read(block, "target")


def less_means(rows: Rows, schema: Schema, values: Values, by_fold: bool = False) -> Values:
    """Less their mean in the row's stratum, if there are any, and perhaps in its fold."""
    folds = rows.folds if by_fold else 1
    count = folds * (schema.strata["count"] if schema.strata else 1)

    def cell(block: Block) -> Tensor:
        return folds * block.get("stratum", 0) + block["fold"].long() % folds

    def sums(block: Block) -> Tensor:
        weight, given = block["weight"].double()[:, None], values(block)
        terms = torch.cat([weight, weight * given.reshape(len(given), -1)], dim=1)
        return terms.new_zeros(count, terms.shape[1]).index_add_(0, cell(block), terms)

    totals = rows.total(sums)
    means = (totals[:, 1:] / totals[:, :1].clamp(min=TINY)).float()
    return lambda block: (given := values(block)) - means[cell(block)].reshape(given.shape)


def residuals(
    rows: Rows, schema: Schema, values: Values, training: Training | None, centred: bool = False
) -> Values:
    """Less an out-of-fold fit. Given ``training``, that grows if its errors show a pattern.

    Values that are ``centred`` already are left as they are unless they show one.
    """
    within = values if centred else less_means(rows, schema, values)
    if not rows.sample.shape[1]:
        return within
    scale = rows.mean(lambda block: within(block).square()) ** 0.5 or 1
    regression = rows.regression(lambda block: {"target": within(block) / scale})
    members = None if centred else fit_auto(regression).members

    def errors(block: Block) -> Tensor:
        if members is None:
            return within(block)
        return within(block) - scale * out_of_fold(members, block, rows.folds)[0]

    if training and has_more_to_learn(regression, lambda b: errors(b)[:, None] / scale, training):
        members = fit_growing(regression, training).members
    return errors
