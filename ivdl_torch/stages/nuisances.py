"""Cross-fit the propensity π, and the mean outcome μ and uptake p at each value of z."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from ivdl_torch.design import Design
from ivdl_torch.design.recentred import BY_SIZE, Recentred
from ivdl_torch.learners.fit import in_fold, out_of_fold, store_out_of_fold
from ivdl_torch.learners.growing import grow, trial
from ivdl_torch.learners.heads import Heads
from ivdl_torch.learners.logits import Logistic, as_values, logistic_heads, regression
from ivdl_torch.learners.mixing import stack
from ivdl_torch.learners.neural.modules import HEADS
from ivdl_torch.learners.neural.recipes import Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.regression import regress
from ivdl_torch.learners.shrinking import shrink
from ivdl_torch.learners.sums import independent_rows
from ivdl_torch.rows import Block, Column, Columns, Rows, read
from ivdl_torch.rows.columns import CrossFitted, changed
from ivdl_torch.settings import Settings
from ivdl_torch.stages.bias import BiasCheck, Sign, describe, examine, pattern
from ivdl_torch.stages.correction import store_correction, store_no_correction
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
    given: Rows[Block], design: Design, settings: Settings, training: Training
) -> tuple[Rows[CrossFitted], Findings]:
    """Deal new folds, and fit on them the heads whose values the user did not give."""
    rows, schema = given.extended().gaining(CrossFitted), design.schema
    design.deal_folds(rows, training.seed)
    store_no_correction(rows)
    heads = unknown_heads(schema)
    built_in = [head for head in heads if isinstance(getattr(settings.nuisances, head), str)]
    if not (checks := fit_beside_earlier(rows, heads, design, settings, training)):
        training = replace(training, earlier=None)
        weighted = design.absorbing.nuisance_weight.applied(rows).pooled()
        logistic = logistic_heads(design.treatment.is_two_valued)
        for head in (head for head in heads if head not in built_in):
            learner = getattr(settings.nuisances, head)
            for name in OWN[head]:
                store_own_model(weighted, head, name, learner, training, head in logistic)
        checks = fit_heads(rows, built_in, design, settings, training)
    is_corrected = bias_status(design, settings) == "measured"
    if is_corrected and checks[-1]:
        store_correction(rows, [check for check in checks if check])
    sources = schema.covariates.sources + schema.controls.sources
    sources += ["X"] * (rows.sample.shape[1] - len(sources))  # What an encoder found.
    last, is_limited = checks[-1], bool(built_in) and cannot_grow_freely(settings)
    if last and is_limited:
        last = replace(last, patterns=[*last.patterns, *trial_signs(last, training)])
    leftover = describe(last, sources, is_corrected and not is_limited)
    return rows, rows.agree(Findings(tangled=len(checks) > 1, leftover=leftover))


def fit_beside_earlier(
    rows: Rows[CrossFitted],
    heads: Sequence[str],
    design: Design,
    settings: Settings,
    training: Training,
) -> list[BiasCheck | None]:
    """Take π and p from another outcome, and fit a closed-form μ. Gives the check for bias.

    Gives nothing if either outcome shows that it needs models of its own.
    """
    earlier = training.earlier
    if not earlier or "outcome" not in heads or settings.nuisances.outcome != "auto":
        return []
    if rows.agree(BY_SIZE.mean(earlier, lambda block: read(block, "allowance").abs()) > 0):
        return []
    rows.copy_from(earlier, ["fold", "propensity", *OWN["propensity"], *OWN["uptake"]])
    logistic = logistic_heads(design.treatment.is_two_valued)
    fitted = heads if rows.categories else ["outcome"]  # π's levels decide how μ's are shrunk.
    models = Heads(design.absorbing.nuisance_weight.applied(rows), fitted, logistic)
    store_stacked(BY_SIZE.applied(rows), ["outcome"], models.closed(), logistic, is_first=True)
    check = examine(rows)
    return [] if check and rows.agree(should_grow(check, training)) else [check]


def bias_status(design: Design, settings: Settings) -> str:
    """Whether the bias is ``measured``, ``unmeasured``, or absent since π is ``known``."""
    if design.has_exact_propensity:
        return "known"
    is_learnt = {"outcome", "uptake"} <= set(unknown_heads(design.schema))
    return "measured" if is_learnt and has_built_in_heads(settings) else "unmeasured"


def has_built_in_heads(settings: Settings) -> bool:
    return all(isinstance(getattr(settings.nuisances, head), str) for head in HEADS)


def cannot_grow_freely(settings: Settings) -> bool:
    """The allowance was calibrated on grown residual networks, so other models may need more."""
    is_plain = any(getattr(settings.nuisances, head) == "mlp" for head in HEADS)
    return is_plain or settings.network.backbone not in (None, "residual")


def unknown_heads(schema: Schema) -> list[str]:
    return [head for head in HEADS if not any(key.startswith(head) for key in schema.known)]


def fit_heads(
    rows: Rows[CrossFitted],
    heads: Sequence[str],
    design: Design,
    settings: Settings,
    training: Training,
) -> list[BiasCheck | None]:
    """Stack ever larger models of the heads, and give the check for bias after each."""
    clip = design.absorbing.clipping(rows, settings.clipping.propensity)
    if not heads:
        rows.store(clip)
        return [examine(rows)]
    logistic = logistic_heads(design.treatment.is_two_valued)
    growing = [head for head in heads if getattr(settings.nuisances, head) == "auto"]
    weighted = design.absorbing.nuisance_weight.applied(rows)
    models = Heads(weighted, heads, logistic, plain=set(heads) - set(growing))
    names, by_size = [name for head in heads for name in OWN[head]], BY_SIZE.applied(rows)
    stacked: list[tuple[nn.Module, dict[Column, float]]] = []
    checks: list[BiasCheck | None] = []

    def seen(block: CrossFitted) -> CrossFitted:
        values = {name: read(block, name) for name in names}
        for logits, shares in stacked:
            outputs = as_values(in_fold(logits, block, rows.folds), logistic)
            new = dict(zip(VALUES, outputs, strict=True))
            values |= {name: values[name].lerp(new[name], shares[name]) for name in shares}
        block = changed(block, values)
        return changed(block, clip(block))

    def add(logits: nn.Module, heads: Sequence[str]) -> None:
        shares = store_stacked(by_size, heads, logits, logistic, is_first=not stacked)
        stacked.append((logits, shares))
        if "propensity" in heads and "cluster" in rows.blocks[0]:
            shrink_propensity(by_size)
        rows.store(clip)
        checks.append(examine(rows, seen))

    def add_network(recipe: Recipe, training: Training) -> bool:
        add(models.larger(recipe, training), growing)
        return rows.agree(has_paid(*checks[-2:]))

    add(models.small(training), heads)
    if growing and checks[0] and rows.agree(should_grow(checks[0], training)):
        grow(add_network, training)
    return checks


def should_grow(check: BiasCheck, training: Training) -> bool:
    """Whether a sign, or else a trial of a larger network, shows a bias or needless variance.

    A sign counts at any size, since that of a small model can be a hundredth of its bias.
    """

    def matters(sign: Sign) -> bool:
        return sign.statistic > FAINT or sign.explained > LEAST_SAVING

    return any(map(matters, chain([check.shift], check.patterns, trial_signs(check, training))))


def trial_signs(check: BiasCheck, training: Training) -> Iterator[Sign]:
    """What a trial of a larger network finds in the residuals, if they are enough for one."""
    if (tried := trial(check.sample, training)) is not None:
        held_out, guesses = tried
        yield pattern(held_out, guesses[None], check.mean.stderr)


def has_paid(before: BiasCheck | None, after: BiasCheck | None) -> bool:
    """Whether a larger model moved the LATE by its error, shrank that, or still shows a bias."""
    if before is None or after is None:
        return False
    old, new = before.mean, after.mean
    has_moved = abs(new.excess(old.late)) > new.stderr
    is_tighter = new.stderr**2 < (1 - LEAST_SAVING) * old.stderr**2
    return has_moved or is_tighter or after.worst.found


def shrink_propensity(rows: Rows[CrossFitted]) -> None:
    """Shrink π towards a constant when the instrument was drawn for few clusters.

    With so few draws, any trait of the clusters predicts the instrument by chance.
    """
    if independent_rows(draws := regression(rows, "propensity")) < FEW_DRAWS:
        shrink(draws, "raw_propensity", math.inf, most_slope=1)


def store_stacked(
    rows: Rows[CrossFitted],
    heads: Sequence[str],
    logits: nn.Module,
    logistic: Logistic,
    is_first: bool,
) -> dict[Column, float]:
    """Store each head's stack of its earlier values and a new model's, and give the new share."""
    shares = {name: 1.0 for head in heads for name in OWN[head]}

    def tried(block: Block) -> Columns:
        values = as_values(out_of_fold(logits, block, rows.folds), logistic)
        return {name: values[VALUES.index(name)] for name in shares}

    def predictions(head: str, block: Any) -> Tensor:
        first, last, own = OWN[head][0], OWN[head][-1], Recentred.of(block).own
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


def store_own_model(
    rows: Rows, head: str, name: Column, learner: Any, training: Training, binary: bool
) -> None:
    """Store the user's model of one nuisance. That for a value of z sees only the rows with it."""

    def columns(block: Block) -> Columns:
        is_seen = 1 if head == "propensity" else block["instrument"] == name.endswith("1")
        return {"target": block[HEADS[head][0]].float(), "weight": block["weight"] * is_seen}

    stage = training.at(name.removeprefix("raw_"))
    members = regress(learner, rows.regression(columns), stage, binary=binary).members
    store_out_of_fold(rows, name, members, (0, 1) if binary else None)
