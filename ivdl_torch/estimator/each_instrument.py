"""Fit the nuisances again with each instrument alone, for the over-identification test."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ivdl_torch import functional
from ivdl_torch.checks.overidentification import OveridentificationTest, compare_instruments
from ivdl_torch.checks.ranges import compare_ranges
from ivdl_torch.design import resolve
from ivdl_torch.design.first_stage.centring import Determined
from ivdl_torch.design.recentred import aipw_scores
from ivdl_torch.errors import InputError, warn
from ivdl_torch.estimator.fitting import alone, settings_of
from ivdl_torch.inference.estimates import WEAK
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.persistence.kept import Kept
from ivdl_torch.rows import Rows, read
from ivdl_torch.rows.columns import Finished
from ivdl_torch.rows.devices import start_process
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.runner import Runner
from ivdl_torch.stages.adding_up import level_allowance
from ivdl_torch.stages.compliance import fit_compliance, is_floored
from ivdl_torch.stages.splits import fit_nuisances

MOST_INSTRUMENTS = 20  # Each takes a fit of its own.
LEAST_ROOM = 0.3  # Of the recentred instrument's mean size.


def overidentification_test(fitted: Fitted, trainer: Any) -> OveridentificationTest:
    names = resolve(fitted.schema).instrument.columns
    if not names:
        raise InputError(
            "The over-identification test needs an instrument with three values or more, or with "
            "several columns. Two values give one estimate, and nothing to compare it with."
        )
    if not 2 <= len(names) <= MOST_INSTRUMENTS:
        return compare_ranges(fitted.scored)
    rows, kept = fitted.scored.scores, fitted.part().kept
    assert kept is not None
    parameters = fitted.parameters | {"trainer": trainer, "verbose": 0, "repeats": 1}
    test = compare_instruments(rows, {name: scores_from(name, kept, parameters) for name in names})
    if (strength := test.estimates["strength"]).min() < WEAK:
        warn(
            f"The instrument {strength.idxmin()!r} is weak beside the others (F = "
            f"{strength.min():.1f}), so its own estimate means little, and the p-value is rough."
        )
    return test


@isolated()
def scores_from(
    name: str, kept: Kept, parameters: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Γ and D in the rows' order, and the allowance. Every instrument takes the whole fit's Δ̃."""
    schema, training = kept.scored.schema, alone(kept, parameters).at(f"instrument {name}")
    given: Rows = kept.rows.to(start_process(training.trainer).device)
    given, schema = resolve(schema).instrument.alone(name, given, schema)
    design, runner = resolve(schema), Runner(settings_of(parameters), training)
    try:
        given = design.instrument.recentre(given, design, runner)
    except Determined:
        raise InputError(
            f"The other instruments fix {name!r}, so it cannot be tested beside them. Fit again "
            "with columns that each vary on their own, such as all indicators but one."
        ) from None
    ((own, design, runner),) = design.treatment.contrasts(given, design, runner)
    cross_fitted, design, splits = fit_nuisances(own, design, runner)
    runner = runner.after_growth(splits.tangled)
    rows = runner.run("compliance", fit_compliance, cross_fitted, design).gaining(Finished)
    allowance = level_allowance(rows) * schema.effect_scale
    parts = []
    for block in rows:
        reduced_form, first_stage = aipw_scores(block)
        score = functional.effect_score(
            reduced_form, first_stage, block["compliance"], block["preliminary"]
        )
        # Where the other instruments leave this one no room, its score is only the models' error.
        has_say = ~is_floored(block) & (read(block, "mean_sizes")[:, 0] > LEAST_ROOM)
        reach = first_stage * block["compliance"].sign()
        parts.append(
            torch.stack([score, block["preliminary"], has_say, block["weight"], reach]).cpu()
        )
    columns = torch.cat(parts, dim=1)[:, rows.column("position").argsort()].double().numpy()
    score, preliminary, has_say, weight, reach = columns
    score = preliminary + (score - preliminary) * has_say / (
        np.average(has_say, weights=weight) or 1
    )
    return score * schema.effect_scale, reach * has_say, allowance
