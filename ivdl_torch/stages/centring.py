"""From each member's index to a push: less its mean given x, and over its mean size there.

Each fold has its own centre and size. Those of the pooled index would hold a row's own treatment,
through the other folds' indices.
"""

from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from ivdl_torch.errors import InputError
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import every_member
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Block, Columns, Rows, training_mask
from ivdl_torch.rows.folds import ONE_WAY_FOLDS, TEACHERS
from ivdl_torch.stages.cells import cells_differ, with_cells
from ivdl_torch.stages.residuals import Values, kept, less_means, residuals
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.schema import Schema

# The least size of a push, as a part of the mean. Less would magnify one that is only noise.
LEAST_SIZE = 0.2
# Where two folds' pushes agree less, a cell's luck in one shows in the others, and passes for real.
RELIABLE = 0.7
LEAST_LEFT = 1e-3  # Of the index's variance. Less is the centre's own error.


def store_push(
    rows: Rows,
    schema: Schema,
    indices: Values,
    surprise: Values,
    training: Training,
    small: bool | None,
) -> tuple[float, bool]:
    """From ``(rows, members)``, store a row's own push over its size, and that size.

    Returns the correlation of two pushes that were learnt from different rows, and whether the
    size tells ``small`` cells apart, which is decided here unless given.
    """
    within = less_means(rows, schema, indices, by_fold=True)
    squares = rows.total(lambda block: block["weight"].double() @ within(block).double().square())
    scale = (squares / rows.total_weight() + TINY).rsqrt().float()
    centre = own_means(rows, lambda block: within(block) * scale)
    with ExitStack() as stack:
        rough = stack.enter_context(kept(rows, lambda block: within(block) * scale - centre(block)))
        # What the quick fits miss is much the same for all members, so one model serves them.
        rest = residuals(rows, schema, partial(of_member, rough), training.at("centre"), True)

        def centred(block: Block) -> Tensor:
            return rough(block) + (rest(block) - of_member(rough, block))[:, None]

        push = stack.enter_context(kept(rows, less_means(rows, schema, centred, by_fold=True)))
        own, other = partial(of_member, push), partial(of_member, push, later=TEACHERS)
        if not (variance := rows.mean(lambda block: own(block).square())) > LEAST_LEFT:
            raise determined(describe("instrument", schema.names["instrument"]))
        agreement = rows.mean(lambda block: own(block) * other(block)) / variance
        if small is None:
            with kept(rows, lambda block: own(block) * surprise(block)) as products:
                small = rows.agree(agreement > RELIABLE) and cells_differ(rows, schema, products)
        sizes = own_means(seen := with_cells(rows, schema, small), lambda block: push(block).abs())
        mean = rows.mean(lambda block: own(block).abs())

        def both(block: Block) -> Columns:
            size = of_member(sizes, block).clamp(min=LEAST_SIZE * mean)
            return {"pushes": own(block) / size, "push_sizes": size / mean}

        seen.store(both)
        return agreement, small


def of_member(values: Values, block: Block, later: int = 0) -> Tensor:
    """Each row's value from the member of its own fold, or from a ``later`` one."""
    return values(block).gather(1, (block["fold"][:, None].long() + later) % ONE_WAY_FOLDS)[:, 0]


def own_means(rows: Rows, values: Values) -> Values:
    """Each member's values given x, fitted on the rows that did not teach it.

    The values hold no row's own treatment there, so a row may be among those that it is fitted on.
    """

    def fitted(member: int) -> nn.Module:
        def columns(block: Block) -> Columns:
            teaches = training_mask(block["fold"], ONE_WAY_FOLDS, one_way=True)[member]
            return {"target": values(block)[:, member], "weight": block["weight"] * ~teaches}

        return fit_auto(rows.regression(columns)).members

    fits = [fitted(member) for member in range(ONE_WAY_FOLDS)]
    # The next member leaves out only a fold that had no weight anyway.
    return lambda block: torch.stack(
        [every_member(fit, block)[:, (own + 1) % ONE_WAY_FOLDS] for own, fit in enumerate(fits)], 1
    )


class Determined(InputError):
    """The other columns leave nothing of the instrument."""


def determined(subject: str) -> Determined:
    return Determined(
        f"{subject} is all but determined by the covariates, controls and strata, so nothing of it "
        "is left to move the treatment. Leave out the columns that fix it, if it is as good as "
        "random without them, or use another instrument."
    )
