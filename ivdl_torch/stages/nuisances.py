"""Store each row's out-of-fold propensity, and its outcome and uptake on each side."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from ivdl_torch.learners.fit import in_fold, out_of_fold, store_out_of_fold
from ivdl_torch.learners.heads import as_values, attempts, is_logit
from ivdl_torch.learners.neural.modules import HEADS
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.regression import regress
from ivdl_torch.learners.sums import TINY, independent_rows
from ivdl_torch.rows import Block, Column, Columns, Rows, assign_folds, read
from ivdl_torch.rows.columns import CrossFitted, changed
from ivdl_torch.settings import Settings
from ivdl_torch.stages.leftover import Leftover, describe, examine
from ivdl_torch.stages.shrinking import shrink
from ivdl_torch.stages.sides import Sides, clip_propensity, tilted
from ivdl_torch.stages.strata import balanced
from ivdl_torch.study.schema import Schema

VALUES: tuple[Column, ...] = ("raw_propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1")
OWN = {"propensity": VALUES[:1], "outcome": VALUES[1:3], "uptake": VALUES[3:]}
# The share of the outcome's error that a rough probe must explain to earn a larger network.
LEAST_EXPLAINED = 0.08
# No probe sees a rare level change a slope. With this many, a network with embeddings is tried.
MANY_RARE_LEVELS, LEAST_ROWS = 100, 20_000
FEW_DRAWS = 100  # Of the instrument. With more, the priors alone keep noise out of π.


class Findings(TypedDict):
    """Whether a network had to grow, and the summary's ``leftover_confounding``."""

    tangled: bool
    leftover: dict[str, Any]


def cross_fit(
    loaded: Rows[Block], settings: Settings, schema: Schema, training: Training
) -> tuple[Rows[CrossFitted], Findings]:
    """Deal new folds, and fit on them the heads whose values the user did not give."""
    rows, built_in = loaded.gaining(CrossFitted), []
    assign_folds(rows, training.seed)
    for head in unknown_heads(schema):
        if isinstance(learner := getattr(settings.nuisances, head), str):
            built_in.append(head)
            continue
        for name in OWN[head]:
            store_own_model(balanced(rows).pooled(), head, name, learner, training)
    rung, leftover = grow(rows, built_in, settings, training)
    sources = schema.covariates.sources + schema.controls.sources
    sources += ["X"] * (rows.sample.shape[1] - len(sources))  # What an encoder found.
    return rows, rows.agree(Findings(tangled=rung > 0, leftover=describe(leftover, sources)))


def has_built_in_heads(settings: Settings) -> bool:
    return all(isinstance(getattr(settings.nuisances, head), str) for head in HEADS)


def unknown_heads(schema: Schema) -> list[str]:
    return [head for head in HEADS if not any(key.startswith(head) for key in schema.known)]


def grow(
    rows: Rows[CrossFitted], heads: Sequence[str], settings: Settings, training: Training
) -> tuple[int, Leftover | None]:
    """Try ever larger models of the heads, until their errors show no pattern that matters."""
    clip = clip_propensity(rows, settings)
    if not heads:
        rows.store(clip)
        return 0, examine(rows)
    names = [name for head in heads for name in OWN[head]]
    blend: list[tuple[nn.Module, dict[Column, float]]] = []

    def seen(block: CrossFitted) -> CrossFitted:
        values = {name: read(block, name) for name in names}
        for logits, shares in blend:
            new = dict(
                zip(VALUES, as_values(in_fold(logits, block, rows.folds), block), strict=True)
            )
            values = {name: values[name].lerp(new[name], shares[name]) for name in names}
        block = changed(block, values)
        return changed(block, clip(block))

    for rung, logits in enumerate(attempts(balanced(rows), heads, training)):
        blend.append((logits, store_attempt(tilted(rows), heads, logits, blend=rung > 0)))
        if "propensity" in heads and "cluster" in rows.blocks[0]:
            steady_propensity(tilted(rows))
        rows.store(clip)
        leftover = examine(rows, seen)
        if not rows.agree(leftover is not None and should_grow(leftover, rung, rows)):
            break
    return rung, leftover


def steady_propensity(rows: Rows[CrossFitted]) -> None:
    """An instrument drawn for a few clusters seems to follow any of their traits."""
    regression = rows.regression(lambda block: {"target": block["instrument"].float()})
    if independent_rows(regression) < FEW_DRAWS:
        shrink(regression, "raw_propensity", math.inf, most_slope=1)


def should_grow(leftover: Leftover, rung: int, rows: Rows) -> bool:
    """The small network hides most of its bias from the signs, so it is left on less evidence."""
    if leftover.worst.found or leftover.explained > LEAST_EXPLAINED:
        return True
    has_levels = any(category.rare > MANY_RARE_LEVELS for category in rows.categories)
    return not rung and (leftover.is_suspect or (has_levels and rows.count >= LEAST_ROWS))


def store_attempt(
    rows: Rows[CrossFitted], heads: Sequence[str], logits: nn.Module, blend: bool
) -> dict[Column, float]:
    """With ``blend``, each head moves from its stored values as far as held-out errors favour.

    Returns the new model's share in each value.
    """
    shares = {name: 1.0 for head in heads for name in OWN[head]}

    def tried(block: Block) -> Columns:
        values = as_values(out_of_fold(logits, block, rows.folds), block)
        return {name: values[VALUES.index(name)] for name in shares}

    def products(head: str, block: CrossFitted) -> Tensor:
        first, last, own = OWN[head][0], OWN[head][-1], Sides.of(block).own
        old = own(read(block, first), read(block, last))
        change = own(new(block, first), new(block, last)) - old
        error = block[HEADS[head][0]].float() - old
        return torch.stack([error, change]) @ (block["weight"] * change)

    def blended(block: Block) -> Columns:
        return {name: read(block, name).lerp(new(block, name), shares[name]) for name in shares}

    if not blend:
        rows.store(tried)
        return shares
    with rows.aside(tried) as new:
        for head in heads:
            agreement, change = rows.total(partial(products, head)).tolist()
            shares |= dict.fromkeys(OWN[head], min(max(agreement / (change + TINY), 0), 1))
        rows.store(blended)
    return shares


def store_own_model(rows: Rows, head: str, name: Column, learner: Any, training: Training) -> None:
    """The user's learner for one value. That of a side sees the rows of this side alone."""

    def columns(block: Block) -> Columns:
        on_side = 1 if head == "propensity" else block["instrument"] == name.endswith("1")
        return {"target": block[HEADS[head][0]].float(), "weight": block["weight"] * on_side}

    binary, stage = is_logit(rows.first, head), training.at(name.removeprefix("raw_"))
    members = regress(learner, rows.regression(columns), stage, binary=binary).members
    store_out_of_fold(rows, name, members, (0, 1) if binary else None)
