"""Learn the recentred instrument g: the first stage's fitted value, less its mean given x.

A row's own treatment must reach neither term, so this is split-sample IV, on one-way folds. Where
those leave g noisy, it is averaged over several sets of them.
"""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ivdl_torch.design.first_stage.centring import store_recentred
from ivdl_torch.design.first_stage.features import with_instruments
from ivdl_torch.design.first_stage.folds import deal_one_way
from ivdl_torch.design.late import STRONG
from ivdl_torch.design.residuals import kept, residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.first_stage import fit_first_stage
from ivdl_torch.learners.fit import every_member, store_out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import t_statistic
from ivdl_torch.rows import Block, Column, Columns, Rows, Values, assign_folds, read
from ivdl_torch.rows.columns import FirstStage
from ivdl_torch.settings import Settings

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

NAMES: tuple[Column, ...] = ("recentred", "mean_sizes", "split_variances", "treatment_residuals")
MOST_SECOND_MOMENT = 100.0  # More would let a few rows take all the weight from their neighbours.
# A g that is weak, or correlates less with one from other rows, is learnt so many times if cheap.
STEADY, NOISY_REPEATS, CHEAP_ROWS = 0.9, 4, 100_000


def learn_recentred(
    given: Rows[Block], design: "Design", settings: Settings, training: Training
) -> Rows[FirstStage]:
    """Add the columns of `FirstStage`, with a value for each contrast."""
    result, found, cells_differ = given.extended(), [], False
    rows = deal_one_way(result, design, training.seed)
    with ExitStack() as stack:
        joint, plain = stack.enter_context(with_instruments(rows, design, training))

        def keep(values: Values) -> Values:
            return stack.enter_context(kept(rows, values))

        def learn(residual: Values, training: Training) -> tuple[Values, bool]:
            """One contrast's columns, and whether the size of its g differs between small cells."""
            regression = joint.regression(lambda block: {"target": residual(block)})
            draws: list[Values] = []
            count, has_network, small = 1, True, None
            while len(draws) < count:
                own = training.at(f"{training.stage} {len(draws) + 1}") if draws else training
                deal_one_way(result, design, own.seed)
                shape = rows.sample.shape[1], plain
                members, has_network = fit_first_stage(
                    regression, *shape, own if has_network else None
                )
                with kept(joint, partial(every_member, members)) as fitted:
                    agreement, small = store_recentred(rows, design, fitted, residual, own, small)
                draws.append(keep(value_and_size))
                usual = 1 if has_network else usual_draws(rows, residual, agreement)
                count = rows.agree(settings.repeats or max(count, usual))
            return averaged(rows, draws, residual), bool(small)

        for place in range(design.treatment.n_contrasts):
            own = training.at(f"index of arm {place + 1}") if place else training
            taken = partial(design.treatment.taken, place)
            residual = keep(residuals(rows, design.absorbing, taken, own.at("mean treatment")))
            values, differ = learn(residual, own)
            found.append(values)
            cells_differ |= differ

        def columns(block: Block) -> Columns:
            stacked = torch.stack([each(block) for each in found], dim=2)
            flags: Columns = {"cells_differ": torch.full_like(block["instrument"], cells_differ)}
            return dict(zip(NAMES, map(torch.clone, stacked), strict=True)) | flags

        rows.store(columns)
    return result.gaining(FirstStage)


def value_and_size(block: FirstStage) -> Tensor:
    return torch.stack([block["recentred"], block["mean_sizes"]], dim=1)


def usual_draws(rows: Rows, residual: Values, agreement: float) -> int:
    strength = t_statistic(rows, lambda block: read(block, "recentred") * residual(block)) ** 2
    is_noisy = agreement < STEADY or strength < STRONG
    return NOISY_REPEATS if is_noisy and rows.count <= CHEAP_ROWS else 1


def averaged(rows: Rows, draws: list[Values], residual: Values) -> Values:
    """One contrast's ``NAMES``, of shape ``(4, rows)``, from several sets of folds."""

    def unscaled(block: Block) -> Tensor:
        value, size = torch.stack([draw(block) for draw in draws]).unbind(2)
        return torch.stack([value.mean(0), size.mean(0), value.var(0, correction=0)])

    scale = POPULATION.mean(rows, lambda block: unscaled(block)[0].abs())
    scales = rows.sample.new_tensor([scale, 1, scale**2])[:, None]
    return lambda block: torch.cat([unscaled(block) / scales, residual(block)[None]])


def with_sign_and_size(given: Rows, design: "Design", seed: int) -> Rows:
    """With the `Recentred` of a study that has one contrast."""
    rows = given.extended().gaining(FirstStage)
    store_sign_and_size(rows, 0, lambda block: block["recentred"][:, 0], design, seed)
    rows.store(lambda block: {"mean_size": block["mean_sizes"][:, 0]})
    return rows


def store_sign_and_size(
    rows: Rows[FirstStage], place: int, recentred: Values, design: "Design", seed: int
) -> None:
    """Store one contrast's `Recentred`, from a g that is of about unit size at every x."""

    def columns(block: FirstStage) -> Columns:
        value, residual = recentred(block), block["treatment_residuals"][:, place]
        return {"instrument": value > 0, "tilt": value.abs(), "surprise": residual.contiguous()}

    rows.store(columns)
    assign_folds(rows, seed)
    seen = design.instrument.for_compliance(rows, design)
    squares = seen.regression(lambda block: {"target": block["tilt"].square()})
    members = fit_auto(squares).members
    store_out_of_fold(squares, "second_moment", members, (1, MOST_SECOND_MOMENT))
