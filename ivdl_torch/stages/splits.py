"""The nuisance stage as a whole: on one set of folds or several, and within any strata."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
from torch import nn

from ivdl_torch.design import Design, resolve
from ivdl_torch.design.detection import detect_strata
from ivdl_torch.design.late import STRONG, Average, stored_average
from ivdl_torch.rows import Block, Column, Columns, Rows, read
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.runner import Runner
from ivdl_torch.settings import Settings
from ivdl_torch.stages.nuisances import VALUES, cross_fit, has_built_in_heads, unknown_heads
from ivdl_torch.study.schema import Schema

# The folds matter most where the first stage's F is low, and new ones are cheap on few rows.
WEAK_REPEATS, CHEAP_ROWS = 5, 20_000
AVERAGED: tuple[Column, ...] = (*VALUES, "bias", "allowance")


@dataclass(frozen=True)
class Splits:
    """What the nuisance stage found on ``count`` sets of folds."""

    count: int
    tangled: bool  # Whether it needed more than a small network.
    leftover: dict[str, Any]  # The check for second-order bias, on the split with the median one.
    covariance: np.ndarray  # What the folds leave in the means of N, D and Γ, in the user's units.


def fit_nuisances(
    given: Rows, design: Design, runner: Runner
) -> tuple[Rows[CrossFitted], Design, Splits]:
    """Add π, μ and p. If π then shows strata, they are fitted again within those."""
    rows, splits = average_splits(given, design, runner)
    settings = runner.settings
    may_detect = settings.find_strata and has_built_in_heads(settings) and not runner.training.trunk
    if may_detect and (detected := detect_strata(given, rows, design)):
        stratified, design = detected[0], resolve(detected[1])
        runner.training.history.clear()  # Of models that are no part of the result.
        runner = replace(runner, suffix=f"{runner.suffix} in strata")
        rows, splits = average_splits(design.absorbing.without_unusable(stratified), design, runner)
    rows = design.absorbing.restored(rows)
    return design.instrument.with_variance_factor(rows), design, splits


def average_splits(given: Rows, design: Design, runner: Runner) -> tuple[Rows[CrossFitted], Splits]:
    """Cross-fit the nuisances on each set of folds, and give the means of their values."""
    settings, schema = runner.settings, design.schema
    within = within_groups(given, design, settings)
    rows, first = runner.run("nuisance", cross_fit, within, design)
    found, averages = [first], [stored_average(rows)]

    def running_mean(new: Block, earlier: Block) -> Columns:
        share = 1 / len(found)
        return {name: read(earlier, name).lerp(read(new, name), share) for name in AVERAGED}

    while len(found) < (settings.repeats or usual_repeats(settings, schema, averages[0])):
        latest, findings = runner.run(f"nuisance {len(found) + 1}", cross_fit, within, design)
        found.append(findings)
        averages.append(stored_average(latest))
        latest = latest.extended()  # Other outcomes may share the split as it was.
        latest.store_beside(rows, running_mean)
        rows = latest
        rows.store(design.absorbing.clipping(rows, settings.clipping.propensity))
    checks = sorted((each["leftover"] for each in found), key=itemgetter("found", "bias"))
    tangled = any(each["tangled"] for each in found)
    splits = Splits(
        len(found), tangled, checks[len(found) // 2], split_covariance(averages, schema)
    )
    return replace(rows, views=given.views), splits


def within_groups(rows: Rows, design: Design, settings: Settings) -> Rows:
    """A view with the π that any strata fix, and without their levels of what is to be learnt."""
    rows = design.absorbing.with_propensity(rows, design.instrument)
    return design.absorbing.hidden(rows, learnt_levels(design, settings))


def learnt_levels(design: Design, settings: Settings) -> list[Column]:
    """The columns that a network regresses. A scikit-learn model may need classes or counts."""
    targets: dict[str, Column] = {"outcome": "outcome"}
    targets |= {} if design.treatment.is_two_valued else {"uptake": "treatment"}
    learnt = (head for head in unknown_heads(design.schema) if head in targets)
    routes = settings.nuisances
    return [targets[head] for head in learnt if isinstance(getattr(routes, head), str | nn.Module)]


def usual_repeats(settings: Settings, schema: Schema, first: Average) -> int:
    """A model of the user's may be slow, so it is fitted once unless they ask for more."""
    is_cheap = has_built_in_heads(settings) and schema.n_rows <= CHEAP_ROWS
    return WEAK_REPEATS if unknown_heads(schema) and is_cheap and first.strength < STRONG else 1


def split_covariance(averages: list[Average], schema: Schema) -> np.ndarray:
    """The covariance that the folds cause. Γ is not known yet, so it moves as the LATE does."""
    if len(averages) == 1:
        return np.zeros((3, 3))
    reduced_form = np.array([each.reduced_form for each in averages]) * schema.outcome_scale
    first_stage = np.array([each.first_stage for each in averages]) * schema.treatment_scale
    mean = first_stage.mean() or np.inf
    late = (reduced_form - reduced_form.mean() / mean * first_stage) / mean
    return np.cov([reduced_form, first_stage, late]) / len(averages)
