"""Lotteries within strata: exact propensities, and residuals less their stratum's mean."""

from collections.abc import Callable

import torch
from torch import Tensor

from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Block, Columns, Kind, Rows, read
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.settings import Settings
from ivdl_torch.stages.sides import Sides, side_residuals, tilted
from ivdl_torch.study.schema import Schema


def drop_unusable(rows: Rows[Block], schema: Schema) -> None:
    """A stratum with one value of the instrument loses its weight."""
    if schema.strata:
        rows.store(lambda block: {"weight": block["weight"] * block["usable"]})


def stratify(loaded: Rows[Block], settings: Settings, schema: Schema) -> Rows[Block]:
    """Store π, which given a stratum's count is its own share, and the LATE's weight π(1 − π).

    A general instrument is already centred within strata, so its π is ½.
    The view that is returned has outcomes less the mean
    of the stratum's other rows, so that the nuisances need not learn the strata.
    """
    if not schema.strata:
        return loaded
    rows, count = loaded.gaining(CrossFitted), schema.strata["count"]
    sides = sums(rows, count, lambda block: [~block["instrument"], block["instrument"]])
    is_drawn = (sides > 0).all(0) & (schema.instruments is None)
    share = torch.where(is_drawn, sides[1] / sides.sum(0), 0.5).float()

    def lottery(block: Block) -> Columns:
        return dict.fromkeys(("raw_propensity", "propensity"), share[block["stratum"]])

    def variance(block: CrossFitted) -> Tensor:
        return block["propensity"] * (1 - block["propensity"])

    rows.store(lottery)
    mean = rows.mean(variance)
    # Strata that were found change how the LATE is estimated, but not what it is.
    if not (schema.strata["found_in"] or schema.instruments):
        rows.store(lambda block: {"late_weight": variance(block) / mean})
    if not isinstance(settings.nuisances.outcome, str):  # The user's model may be a classifier.
        return rows
    gap = rows.mean(lambda block: Sides.of(block).push * block["outcome"]) / mean

    def level(block: Block) -> Tensor:
        return block["outcome"] - gap * block["instrument"]

    weight, total = sums(rows, count, lambda block: [torch.ones_like(level(block)), level(block)])

    def less_others(block: Block) -> Columns:
        own, place = block["weight"], block["stratum"]
        others = (total[place] - own * level(block)) / (weight[place] - own).clamp(min=1e-9)
        return {"outcome": block["outcome"] - others.float()}

    return rows.view(less_others)


def balanced(rows: Rows[Kind]) -> Rows[Kind]:
    """For the nuisances: without it, the strata's odds would pass for the instrument's effect."""
    if "stratum" not in rows.blocks[0]:
        return tilted(rows)

    def weight(block: CrossFitted) -> Columns:
        return {"weight": 2 * block["weight"] * Sides.of(block).push.abs()}

    return rows.view(weight)  # type: ignore[arg-type]


def absorb_strata(rows: Rows[CrossFitted], schema: Schema) -> None:
    """Add each stratum's mean residual to μ and to p, on both sides."""
    if not schema.strata:
        return
    weight, *totals = sums(
        rows, schema.strata["count"], lambda b: [torch.ones_like(b["weight"]), *side_residuals(b)]
    )
    outcome, uptake = ((total / weight.clamp(min=TINY)).float() for total in totals)
    means: Columns = {"outcome_0": outcome, "outcome_1": outcome}
    means |= {"uptake_0": uptake, "uptake_1": uptake}
    rows.store(lambda b: {name: read(b, name) + mean[b["stratum"]] for name, mean in means.items()})


def sums(rows: Rows[Kind], count: int, values: Callable[[Kind], list[Tensor]]) -> Tensor:
    """Shape ``(values, strata)``: weighted sums."""

    def summand(block: Kind) -> Tensor:
        terms = torch.stack(values(block)).double() * block["weight"]
        return terms.new_zeros(len(terms), count).index_add_(1, block["stratum"], terms)

    return rows.total(summand)
