"""Store each row's out-of-fold propensity, and its outcome and uptake on each side."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from ivdl_torch.learners.fit import in_fold, out_of_fold, store_out_of_fold
from ivdl_torch.learners.growing import grow, trial
from ivdl_torch.learners.heads import Heads
from ivdl_torch.learners.logits import as_values, is_logit, regression
from ivdl_torch.learners.mixing import stack
from ivdl_torch.learners.neural.modules import HEADS
from ivdl_torch.learners.neural.recipes import Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.regression import regress
from ivdl_torch.learners.sums import independent_rows
from ivdl_torch.rows import Block, Column, Columns, Rows, assign_folds, read
from ivdl_torch.rows.columns import CrossFitted, changed
from ivdl_torch.settings import Settings
from ivdl_torch.stages.correction import store_correction, store_no_correction
from ivdl_torch.stages.leftover import Leftover, Sign, describe, examine, pattern
from ivdl_torch.stages.shrinking import shrink
from ivdl_torch.stages.sides import Sides, clip_propensity, tilted
from ivdl_torch.stages.strata import balanced
from ivdl_torch.study.schema import Schema

VALUES: tuple[Column, ...] = ("raw_propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1")
OWN = {"propensity": VALUES[:1], "outcome": VALUES[1:3], "uptake": VALUES[3:]}
LEAST_SAVING = 0.08  # The share of the LATE's variance that a larger model must save.
FAINT = 2.5  # Of its own errors, for a sign to start growth. A false start costs only time.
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
    store_no_correction(rows)
    checks = fit_heads(rows, built_in, settings, training)
    is_corrected = bias_status(settings, schema) == "measured"
    if is_corrected and checks[-1]:
        store_correction(rows, [check for check in checks if check])
    sources = schema.covariates.sources + schema.controls.sources
    sources += ["X"] * (rows.sample.shape[1] - len(sources))  # What an encoder found.
    leftover = describe(checks[-1], sources, is_corrected)
    return rows, rows.agree(Findings(tangled=len(checks) > 1, leftover=leftover))


def bias_status(settings: Settings, schema: Schema) -> str:
    """Whether the bias is ``measured``, ``unmeasured``, or absent since π is ``known``."""
    if "propensity" in schema.known and not schema.instruments:
        return "known"
    is_learnt = {"outcome", "uptake"} <= set(unknown_heads(schema))
    return "measured" if is_learnt and has_built_in_heads(settings) else "unmeasured"


def has_built_in_heads(settings: Settings) -> bool:
    return all(isinstance(getattr(settings.nuisances, head), str) for head in HEADS)


def unknown_heads(schema: Schema) -> list[str]:
    return [head for head in HEADS if not any(key.startswith(head) for key in schema.known)]


def fit_heads(
    rows: Rows[CrossFitted], heads: Sequence[str], settings: Settings, training: Training
) -> list[Leftover | None]:
    """Stack ever larger models of the heads, and give what each stack left over."""
    clip = clip_propensity(rows, settings)
    if not heads:
        rows.store(clip)
        return [examine(rows)]
    models, names = Heads(balanced(rows), heads), [name for head in heads for name in OWN[head]]
    stacked: list[tuple[nn.Module, dict[Column, float]]] = []
    checks: list[Leftover | None] = []

    def seen(block: CrossFitted) -> CrossFitted:
        values = {name: read(block, name) for name in names}
        for logits, shares in stacked:
            new = dict(
                zip(VALUES, as_values(in_fold(logits, block, rows.folds), block), strict=True)
            )
            values = {name: values[name].lerp(new[name], shares[name]) for name in names}
        block = changed(block, values)
        return changed(block, clip(block))

    def add(logits: nn.Module) -> None:
        stacked.append((logits, store_stacked(tilted(rows), heads, logits, is_first=not stacked)))
        if "propensity" in heads and "cluster" in rows.blocks[0]:
            steady_propensity(tilted(rows))
        rows.store(clip)
        checks.append(examine(rows, seen))

    def add_network(recipe: Recipe, training: Training) -> bool:
        add(models.larger(recipe, training))
        return rows.agree(has_paid(*checks[-2:]))

    add(models.small(training))
    if checks[0] and rows.agree(should_grow(checks[0], training)):
        grow(add_network, training)
    return checks


def should_grow(leftover: Leftover, training: Training) -> bool:
    """Whether a sign, or else a trial of a larger network, shows a bias or needless variance.

    A sign counts at any size, since that of a small model can be a hundredth of its bias.
    """

    def matters(sign: Sign) -> bool:
        return sign.statistic > FAINT or sign.explained > LEAST_SAVING

    if any(map(matters, [leftover.shift, *leftover.patterns])):
        return True
    if (tried := trial(leftover.sample, training)) is None:
        return False
    held_out, guesses = tried
    return matters(pattern(held_out, guesses[None], leftover.mean.stderr))


def has_paid(before: Leftover | None, after: Leftover | None) -> bool:
    """Whether a larger model moved the LATE by its error, shrank that, or still shows a bias."""
    if before is None or after is None:
        return False
    old, new = before.mean, after.mean
    has_moved = abs(new.excess(old.late)) > new.stderr
    is_tighter = new.stderr**2 < (1 - LEAST_SAVING) * old.stderr**2
    return has_moved or is_tighter or after.worst.found


def steady_propensity(rows: Rows[CrossFitted]) -> None:
    """An instrument drawn for a few clusters seems to follow any of their traits."""
    if independent_rows(draws := regression(rows, "propensity")) < FEW_DRAWS:
        shrink(draws, "raw_propensity", math.inf, most_slope=1)


def store_stacked(
    rows: Rows[CrossFitted], heads: Sequence[str], logits: nn.Module, is_first: bool
) -> dict[Column, float]:
    """Store each head's stack of its earlier values and a new model's, and give the new share."""
    shares = {name: 1.0 for head in heads for name in OWN[head]}

    def tried(block: Block) -> Columns:
        values = as_values(out_of_fold(logits, block, rows.folds), block)
        return {name: values[VALUES.index(name)] for name in shares}

    def predictions(head: str, block: Any) -> Tensor:
        first, last, own = OWN[head][0], OWN[head][-1], Sides.of(block).own
        return torch.stack([own(each(block, first), each(block, last)) for each in (read, new)], 1)

    def mixed(block: Block) -> Columns:
        return {name: read(block, name).lerp(new(block, name), shares[name]) for name in shares}

    if is_first:
        rows.store(tried)
        return shares
    with rows.aside(tried) as new:
        for head in heads:
            _, share = stack(regression(rows, head), partial(predictions, head))
            shares |= dict.fromkeys(OWN[head], share)
        rows.store(mixed)
    return shares


def store_own_model(rows: Rows, head: str, name: Column, learner: Any, training: Training) -> None:
    """The user's learner for one value. That of a side sees the rows of this side alone."""

    def columns(block: Block) -> Columns:
        on_side = 1 if head == "propensity" else block["instrument"] == name.endswith("1")
        return {"target": block[HEADS[head][0]].float(), "weight": block["weight"] * on_side}

    binary, stage = is_logit(rows.first, head), training.at(name.removeprefix("raw_"))
    members = regress(learner, rows.regression(columns), stage, binary=binary).members
    store_out_of_fold(rows, name, members, (0, 1) if binary else None)
