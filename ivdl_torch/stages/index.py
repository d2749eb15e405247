"""Learn which way, and how hard, a general instrument pushed each row.

The index t is the treatment's mean given x and z, and the push g is t less its mean given x. A
row's own treatment must reach neither, so the folds are one-way. Where those leave the push noisy,
it is averaged over several sets of them.
"""

from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor

from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.first_stage import fit_first_stage
from ivdl_torch.learners.fit import every_member, store_out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import evidence
from ivdl_torch.rows import Block, Column, Columns, Rows, assign_folds, read
from ivdl_torch.rows.columns import Indexed
from ivdl_torch.settings import Settings
from ivdl_torch.stages.cells import seen_by_strength
from ivdl_torch.stages.centring import store_push
from ivdl_torch.stages.net_instruments import with_instruments
from ivdl_torch.stages.one_way import deal_one_way
from ivdl_torch.stages.residuals import Values, kept, residuals
from ivdl_torch.stages.splits import STRONG
from ivdl_torch.study.schema import Schema

NAMES: tuple[Column, ...] = ("pushes", "push_sizes", "spreads", "surprises", "cells_differ")
MOST_DISPERSION = 100.0  # More would let a few rows take all the weight from their neighbours.
# A push that is weak, or agrees less with one from other rows, is learnt so many times if cheap.
STEADY, NOISY_REPEATS, CHEAP_ROWS = 0.9, 4, 100_000


def learn_index(
    loaded: Rows[Block], settings: Settings, schema: Schema, training: Training
) -> Rows[Indexed]:
    rows, found, cells_differ = deal_one_way(loaded, schema, training.seed), [], False
    with ExitStack() as stack:
        joint, plain = stack.enter_context(with_instruments(rows, schema, training))

        def keep(values: Values) -> Values:
            return stack.enter_context(kept(rows, values))

        def learn_push(surprise: Values, training: Training) -> tuple[Values, bool]:
            """On as many sets of folds as it takes. Also says whether small cells differ."""
            regression = joint.regression(lambda block: {"target": surprise(block)})
            draws: list[Values] = []
            count, has_network, small = 1, True, None
            while len(draws) < count:
                own = training.at(f"{training.stage} {len(draws) + 1}") if draws else training
                deal_one_way(loaded, schema, own.seed)
                given = rows.sample.shape[1], plain, own if has_network else None
                members, has_network = fit_first_stage(regression, *given)
                with kept(joint, partial(every_member, members)) as indices:
                    agreement, small = store_push(rows, schema, indices, surprise, own, small)
                draws.append(keep(lambda b: torch.stack([b["pushes"], b["push_sizes"]], dim=1)))
                usual = 1 if has_network else usual_draws(rows, surprise, agreement)
                count = rows.agree(settings.repeats or max(count, usual))
            return averaged(rows, draws, surprise), bool(small)

        for arm in range(schema.n_effects):
            own = training.at(f"index of arm {arm + 1}") if arm else training
            surprise = keep(residuals(rows, schema, partial(taken, arm), own.at("mean treatment")))
            values, differ = learn_push(surprise, own)
            found.append(values)
            cells_differ |= differ

        def columns(block: Block) -> Columns:
            stacked = torch.stack([each(block) for each in found], dim=2)
            flags = torch.full_like(block["instrument"], cells_differ)
            return dict(zip(NAMES, [*map(torch.clone, stacked), flags], strict=True))

        rows.store(columns)
    return loaded.gaining(Indexed)


def usual_draws(rows: Rows, surprise: Values, agreement: float) -> int:
    strength = evidence(rows, lambda block: read(block, "pushes") * surprise(block)) ** 2
    is_noisy = agreement < STEADY or strength < STRONG
    return NOISY_REPEATS if is_noisy and rows.count <= CHEAP_ROWS else 1


def averaged(rows: Rows, draws: list[Values], surprise: Values) -> Values:
    """One effect's columns of `Indexed`, ``(4, rows)``."""

    def unscaled(block: Block) -> Tensor:
        push, size = torch.stack([draw(block) for draw in draws]).unbind(2)
        return torch.stack([push.mean(0), size.mean(0), push.var(0, correction=0)])

    scale = rows.mean(lambda block: unscaled(block)[0].abs())
    scales = rows.sample.new_tensor([scale, 1, scale**2])[:, None]
    return lambda block: torch.cat([unscaled(block) / scales, surprise(block)[None]])


def taken(arm: int, block: Block) -> Tensor:
    return (block["arm"] == arm + 1 if "arm" in block else block["treatment"]).float()


def take_sides(
    rows: Rows[Indexed], arm: int, push: Values, schema: Schema, training: Training
) -> None:
    """Store the side and the tilt of a push that is of about unit size at every x."""
    rows.store(lambda block: {"instrument": push(block) > 0, "tilt": push(block).abs()})
    rows.store(lambda block: {"surprise": block["surprises"][:, arm].contiguous()})
    assign_folds(rows, training.seed, balanced=False)
    squares = seen_by_strength(rows, schema).regression(
        lambda block: {"target": block["tilt"].square()}
    )
    store_out_of_fold(squares, "dispersion", fit_auto(squares).members, (1, MOST_DISPERSION))
