"""From each member's fitted value to g: less its mean given x, and over its mean size there.

Each fold has its own centre and size. Those of the pooled fit would hold a row's own treatment,
through the other folds' members.
"""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ivdl_torch.design.first_stage.cells import cells_differ, with_cells
from ivdl_torch.design.residuals import kept, residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.errors import InputError
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import every_member
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Block, Columns, Rows, Values, training_mask
from ivdl_torch.rows.folds import ONE_WAY_FOLDS, TEACHERS
from ivdl_torch.study.inputs import describe

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

# The least size of g, as a part of the mean. Less would magnify one that is only noise.
LEAST_SIZE = 0.2
# Where two folds' g correlate less, a cell's luck in one shows in the others, and passes for real.
RELIABLE = 0.7
LEAST_LEFT = 1e-3  # Of the fitted value's variance. Less is the centre's own error.


def store_recentred(
    rows: Rows,
    design: "Design",
    fitted: Values,
    residual: Values,
    training: Training,
    small: bool | None,
) -> tuple[float, bool]:
    """Store a row's own g over its size, and that size, from each member's ``fitted`` values.

    Returns the correlation of two g that were learnt from different rows, and whether the size
    tells ``small`` cells apart, which is decided here unless given.
    """
    absorbing = design.absorbing
    within = absorbing.demeaned(rows, fitted, by_fold=True)
    squares = rows.total(lambda block: block["weight"].double() @ within(block).double().square())
    scale = (squares / rows.total_weight() + TINY).rsqrt().float()
    centre = own_means(rows, lambda block: within(block) * scale)
    with ExitStack() as stack:
        rough = stack.enter_context(kept(rows, lambda block: within(block) * scale - centre(block)))
        # What the quick fits miss is much the same for all members, so one model serves them.
        rest = residuals(rows, absorbing, partial(of_member, rough), training.at("centre"), True)

        def centred(block: Block) -> Tensor:
            return rough(block) + (rest(block) - of_member(rough, block))[:, None]

        values = stack.enter_context(kept(rows, absorbing.demeaned(rows, centred, by_fold=True)))
        own, other = partial(of_member, values), partial(of_member, values, later=TEACHERS)
        variance = POPULATION.mean(rows, lambda block: own(block).square())
        if not variance > LEAST_LEFT:
            raise Determined.of(design.schema.names["instrument"])
        agreement = POPULATION.mean(rows, lambda block: own(block) * other(block)) / variance
        if small is None:
            with kept(rows, lambda block: own(block) * residual(block)) as products:
                is_reliable = rows.agree(agreement > RELIABLE)
                small = is_reliable and cells_differ(rows, absorbing, products)
        seen = with_cells(rows, absorbing, small)
        sizes = own_means(seen, lambda block: values(block).abs())
        mean = POPULATION.mean(rows, lambda block: own(block).abs())

        def both(block: Block) -> Columns:
            size = of_member(sizes, block).clamp(min=LEAST_SIZE * mean)
            return {"recentred": own(block) / size, "mean_sizes": size / mean}

        seen.store(both)
        return agreement, small


def of_member(values: Values, block: Block, later: int = 0) -> Tensor:
    """Each row's value from the member of its own fold, or from a ``later`` one."""
    return values(block).gather(1, (block["fold"][:, None].long() + later) % ONE_WAY_FOLDS)[:, 0]


def own_means(rows: Rows, values: Values) -> Values:
    """Each member's values given x, fitted on the rows that it did not train on.

    The values hold no row's own treatment there, so a row may be among those that it is fitted on.
    """

    def fitted(member: int) -> nn.Module:
        def columns(block: Block) -> Columns:
            trains = training_mask(block["fold"], ONE_WAY_FOLDS, one_way=True)[member]
            return {"target": values(block)[:, member], "weight": block["weight"] * ~trains}

        return fit_auto(rows.regression(columns)).members

    fits = [fitted(member) for member in range(ONE_WAY_FOLDS)]

    def means(block: Block) -> Tensor:
        # The next member leaves out only a fold that had no weight anyway.
        each = [every_member(fit, block)[:, (k + 1) % ONE_WAY_FOLDS] for k, fit in enumerate(fits)]
        return torch.stack(each, dim=1)

    return means


class Determined(InputError):
    """The other columns leave nothing of the instrument."""

    @classmethod
    def of(cls, name: str) -> "Determined":
        return cls(
            f"{describe('instrument', name)} is all but determined by the covariates, controls and "
            "any strata or fixed effects, so nothing of it is left to move the treatment. Leave "
            "out the columns that fix it, if it is as good as random without them, or use another "
            "instrument.",
            column=name,
        )
