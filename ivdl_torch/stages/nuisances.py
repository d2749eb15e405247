"""Store each row's out-of-fold propensity, and its outcome and uptake in each arm."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch.data.folds import assign_folds
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.data.schema import Schema
from ivdl_torch.learners.fit import in_fold, out_of_fold
from ivdl_torch.learners.gram import TINY
from ivdl_torch.learners.modules import HEADS
from ivdl_torch.learners.nuisance import as_values, attempts
from ivdl_torch.learners.regression import regress
from ivdl_torch.learners.trainer import Training
from ivdl_torch.settings import Settings
from ivdl_torch.stages.columns import is_known, known_values
from ivdl_torch.stages.leftover import Leftover, describe, examine

VALUES = ("raw_propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1")
OWN = {"propensity": VALUES[:1], "outcome": VALUES[1:3], "uptake": VALUES[3:]}
# The share of the outcome's error that a rough probe must explain to earn a larger network.
LEAST_EXPLAINED = 0.08
# No probe sees a rare level change a slope. With this many, a network with embeddings is tried.
MANY_RARE_LEVELS, LEAST_ROWS = 100, 20_000


def cross_fit(rows: Rows, settings: Settings, training: Training, schema: Schema) -> dict[str, Any]:
    """Deal new folds and fit on them. Says whether a network grew, and what was left behind."""
    assign_folds(rows, training.seed)
    built_in = []
    for head in HEADS:
        learner = getattr(settings.nuisances, head)
        if is_known(rows, OWN[head][0]):
            rows.store(partial(known_values, OWN[head]))
        elif isinstance(learner, str):
            built_in.append(head)
        else:
            for name in OWN[head]:
                store_own_model(rows.pooled(), head, name, learner, training)
    rung, leftover = grow(rows, built_in, settings, training)
    sources = schema.covariates.sources + schema.controls.sources
    return rows.agree({"tangled": rung > 0, "leftover": describe(leftover, sources)})


def grow(
    rows: Rows, heads: Sequence[str], settings: Settings, training: Training
) -> tuple[int, Leftover | None]:
    """Try ever larger models of the heads, until their errors show no pattern that matters."""
    if not heads:
        return 0, examine(rows, settings)
    blend: list[tuple[nn.Module, dict[str, float]]] = []

    def seen(block: Block) -> dict[str, Tensor]:
        values = dict(block)
        for logits, shares in blend:
            new = head_values(in_fold, logits, heads, rows.folds, block)
            values |= {name: values[name].lerp(new[name], shares[name]) for name in new}
        return values

    for rung, logits in enumerate(attempts(rows, heads, training)):
        blend.append((logits, store_attempt(rows, heads, logits, blend=rung > 0)))
        leftover = examine(rows, settings, seen)
        if not rows.agree(leftover is not None and should_grow(leftover, rung, rows)):
            break
    return rung, leftover


def should_grow(leftover: Leftover, rung: int, rows: Rows) -> bool:
    """The small network hides most of its bias from the signs, so it is left on less evidence."""
    if leftover.worst.found or leftover.explained > LEAST_EXPLAINED:
        return True
    has_levels = any(category.rare > MANY_RARE_LEVELS for category in rows.categories)
    return not rung and (leftover.is_suspect or (has_levels and rows.count >= LEAST_ROWS))


def head_values(
    evaluate: Callable[[nn.Module, Block, int], Tensor],
    logits: nn.Module,
    heads: Sequence[str],
    folds: int,
    block: Block,
) -> dict[str, Tensor]:
    values = dict(zip(VALUES, as_values(evaluate(logits, block, folds)), strict=True))
    return {name: values[name] for head in heads for name in OWN[head]}


def store_attempt(
    rows: Rows, heads: Sequence[str], logits: nn.Module, blend: bool
) -> dict[str, float]:
    """With ``blend``, each head moves from its stored values as far as held-out errors favour.

    Returns the new model's share in each value.
    """

    def tried(block: Block) -> dict[str, Tensor]:
        values = head_values(out_of_fold, logits, heads, rows.folds, block)
        return {"new_" * blend + name: value for name, value in values.items()}

    def products(head: str, block: Block) -> Tensor:
        first, last = OWN[head][0], OWN[head][-1]
        old, new = (
            torch.where(block["instrument"], block[prefix + last], block[prefix + first])
            for prefix in ("", "new_")
        )
        error, change = block[HEADS[head][0]].float() - old, new - old
        return torch.stack([error, change]) @ (block["weight"] * change)

    def blended(block: Block) -> dict[str, Tensor]:
        return {name: block[name].lerp(block[f"new_{name}"], shares[name]) for name in shares}

    rows.store(tried)
    shares = {name: 1.0 for head in heads for name in OWN[head]}
    if blend:
        for head in heads:
            agreement, change = rows.total(partial(products, head)).tolist()
            shares |= dict.fromkeys(OWN[head], min(max(agreement / (change + TINY), 0), 1))
        rows.store(blended)
        rows.drop(*(f"new_{name}" for name in shares))
    return shares


def store_own_model(rows: Rows, head: str, name: str, learner: Any, training: Training) -> None:
    """The user's learner for one value. That of an arm sees the rows of this arm alone."""

    def regression(block: Block) -> dict[str, Tensor]:
        in_arm = 1 if head == "propensity" else block["instrument"] == name.endswith("1")
        return {"target": block[HEADS[head][0]].float(), "weight": block["weight"] * in_arm}

    binary = head != "outcome"
    stage = training.at(name.removeprefix("raw_"))
    members = regress(learner, rows.view(regression), stage, binary=binary).members

    def values(block: Block) -> dict[str, Tensor]:
        predicted = out_of_fold(members, block, rows.folds)[0]
        return {name: predicted.clamp(0, 1) if binary else predicted}

    rows.store(values)
