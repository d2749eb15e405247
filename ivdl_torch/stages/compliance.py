"""The compliance δ, which is the first stage at x, with its floor, and the mean outcome μ̄."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design import Design
from ivdl_torch.design.late import stored_average
from ivdl_torch.design.recentred import Recentred, aipw_scores, midpoints
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold, store_out_of_fold
from ivdl_torch.learners.mixing import stack
from ivdl_torch.learners.neural.recipes import COMPLIANCE
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.regression import regress, seen_by
from ivdl_torch.learners.shrinking import shrink, shrunken
from ivdl_torch.rows import Block, Column, Columns, Kind, Rows, read
from ivdl_torch.rows.columns import CrossFitted, Derived
from ivdl_torch.settings import Settings

# With fewer rows, a network adds nothing to the direct fit of δ.
DEEP_ROWS = 20_000
# Rows, and a first stage's F on them, beyond which Δ̃ and the direct δ have little noise left.
ENOUGH_ROWS, ENOUGH_STRENGTH = 2**18, 20_000


def fit_compliance(
    given: Rows[CrossFitted], design: Design, settings: Settings, training: Training
) -> Rows[Derived]:
    """Add μ̄ and δ, unless the user gave them, and then the floored δ."""
    rows, routes, schema = given.extended().gaining(Derived), settings.nuisances, design.schema

    def fit_directly(name: Column, columns: Callable[[CrossFitted], Columns]) -> None:
        setting = name.removeprefix("raw_")
        learner = "auto" if getattr(routes, setting) == "direct" else getattr(routes, setting)
        seen = seen_by(learner, rows).regression(columns)
        store_out_of_fold(seen, name, regress(learner, seen, training.at(setting)).members)

    if "mean_outcome" not in schema.known:
        rows.store(lambda block: {"mean_outcome": midpoints(block)[0]})
        if routes.mean_outcome != "average":
            fit_directly("mean_outcome", mean_outcome_regression)
    if training.earlier:
        rows.copy_from(training.earlier, ["raw_compliance"])
    elif "compliance" not in schema.known:
        rows.store(lambda block: {"raw_compliance": block["uptake_1"] - block["uptake_0"]})
        if routes.compliance not in ("auto", "difference"):
            fit_directly("raw_compliance", compliance_regression)
        # The user's own uptakes are not second-guessed, but they know nothing of the strata.
        if routes.compliance == routes.uptake == "auto" and "uptake_0" not in schema.known:
            mix_compliance(rows, design, training.at("compliance"))
        else:
            add_strata_effects(rows, design)
    if design.treatment.is_two_valued:
        rows.store(lambda block: {"raw_compliance": block["raw_compliance"].clamp(-1, 1)})
    size = POPULATION.mean(rows, lambda block: block["raw_compliance"].abs())
    sign = 1 if POPULATION.mean(rows, lambda block: block["raw_compliance"]) >= 0 else -1
    floor = sign * max(settings.clipping.compliance * size, functional.LEAST_FLOOR)
    rows.store(
        lambda block: {"compliance": functional.floor_compliance(block["raw_compliance"], floor)}
    )
    return rows


def mix_compliance(given: Rows[Derived], design: Design, training: Training) -> None:
    """Mix the uptakes' difference with a direct fit, and drop what variation is only noise."""
    rows = design.instrument.for_compliance(given, design)
    regression = rows.regression(compliance_regression)
    deep = training if rows.count >= DEEP_ROWS else None
    mean = stored_average(rows)
    direct = fit_auto(enough_of(regression, mean.strength), deep, COMPLIANCE).members

    def candidates(block: Block) -> Tensor:
        return torch.stack([read(block, "raw_compliance"), new(block, "raw_compliance")])

    with rows.aside(lambda b: {"raw_compliance": out_of_fold(direct, b, rows.folds)[0]}) as new:
        shares = stack(regression, lambda block: candidates(block).T)
        if design.instrument.masks_cells and rows is not given:
            shares = [0, 1]  # The uptakes saw other cells.
        rows.store(lambda b: {"raw_compliance": rows.sample.new_tensor(shares) @ candidates(b)})
    shrink(regression, "raw_compliance", mean.strength)
    # With the mean of D as its level, a flat δ makes the ATE the ratio of the means of N and D.
    gap = POPULATION.mean(rows, lambda block: aipw_scores(block)[1] - block["raw_compliance"])
    rows.store(lambda block: {"raw_compliance": block["raw_compliance"] + gap})


def add_strata_effects(given: Rows[Derived], design: Design) -> None:
    """Add to δ what it clearly misses in each stratum, or the ATE would count those by uptake."""
    rows = design.instrument.with_strata(given.narrow(0), design)
    if not rows.categories:
        return

    def less_compliance(block: Any) -> Columns:
        return {"target": block["target"] - block["raw_compliance"]}

    errors = rows.regression(compliance_regression).view(less_compliance)
    members, strength = fit_auto(errors).members, stored_average(rows).strength
    effects = shrunken(errors, lambda block: out_of_fold(members, block, rows.folds)[0], strength)
    level = errors.mean(effects)
    rows.store(lambda block: {"raw_compliance": block["raw_compliance"] + effects(block) - level})


def enough_of(rows: Rows[Kind], strength: float) -> Rows[Kind]:
    """A sample of the rows for δ or Δ̃, where the instrument is so strong that it will do.

    Levels need every row: the ATE's bias is the product of their noise in δ and in Δ̃.
    """
    is_strong = strength * ENOUGH_ROWS / rows.count >= ENOUGH_STRENGTH
    return rows.head(ENOUGH_ROWS) if is_strong and not rows.categories else rows


def mean_outcome_regression(block: CrossFitted) -> Columns:
    """The regression whose mean is μ̄: under the weight ω, both values of z count alike."""
    return {"target": block["outcome"], "weight": block["weight"] * Recentred.of(block).weight}


def compliance_regression(block: CrossFitted) -> Columns:
    """IV-RDL1 for the instrument's own effect on the treatment."""
    instrument, one, uptake = Recentred.of(block), block["weight"].new_ones(()), midpoints(block)[1]
    target = functional.pseudo_outcome(block["treatment"].float(), instrument.sign, one, uptake)
    return {
        "target": target,
        "weight": block["weight"] * (instrument.precision(one) * instrument.weight),
    }


def is_floored(block: Derived) -> Tensor:
    return block["compliance"] != block["raw_compliance"]
