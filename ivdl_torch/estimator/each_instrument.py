"""Fit the nuisances again with each instrument alone, for the over-identification test."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ivdl_torch import functional
from ivdl_torch.checks.overidentification import OveridentificationTest, compare_instruments
from ivdl_torch.errors import InputError, warn
from ivdl_torch.estimator.fitting import alone, settings_of
from ivdl_torch.inference.estimates import WEAK
from ivdl_torch.persistence.fitted import Fitted, Kept
from ivdl_torch.rows import Category, read
from ivdl_torch.rows.devices import start_process
from ivdl_torch.rows.guest import as_guest
from ivdl_torch.stages.adding_up import level_allowance
from ivdl_torch.stages.centring import Determined
from ivdl_torch.stages.compliance import is_floored
from ivdl_torch.stages.sequence import Script, each_effect, run_nuisances
from ivdl_torch.stages.sides import instrument_scores

MOST_INSTRUMENTS = 20  # Each takes a fit of its own.
LEAST_ROOM = 0.3  # Of the mean size of a push.


def overidentification_test(fitted: Fitted, trainer: Any) -> OveridentificationTest:
    names = fitted.schema.instruments.columns if fitted.schema.instruments else []
    if fitted.schema.n_effects > 1:
        raise InputError(
            "The over-identification test needs each instrument to give the effect alone, which "
            "one cannot for several arms. Test two arms at a time."
        )
    if not 2 <= len(names) <= MOST_INSTRUMENTS:
        raise InputError(
            f"The over-identification test compares from 2 to {MOST_INSTRUMENTS} columns of the "
            f"instrument, and this one has {len(names) or 1}. Give it as several columns, each of "
            "which moves the treatment when the others are held fixed."
        )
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


@as_guest()
def scores_from(
    name: str, kept: Kept, parameters: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Γ and D in the rows' order, and the allowance. Every instrument takes the whole fit's Δ̃."""
    schema, training = kept.scored.schema, alone(kept, parameters).at(f"instrument {name}")
    encoder = schema.instruments
    assert encoder is not None
    own = replace(encoder, parts=tuple(part for part in encoder.parts if part.name == name))
    others = tuple(part for part in encoder.parts if part.name != name)
    controls = replace(schema.controls, parts=schema.controls.parts + others)
    schema = replace(
        schema, instruments=own, controls=controls, names=schema.names | {"instrument": name}
    )
    is_own = np.array(encoder.sources) == name
    rows = kept.rows.to(start_process(training.trainer).device)
    rows.store(
        lambda block: {
            "features": torch.cat([block["features"], block["instruments"][:, ~is_own]], dim=1),
            "instruments": block["instruments"][:, is_own],
        }
    )
    rows = rows.reading(lambda block: block["features"], map(Category._make, schema.categories))
    try:
        (script,) = each_effect(rows, Script(settings_of(parameters), schema, training))
    except Determined:
        raise InputError(
            f"The other instruments fix {name!r}, so it cannot be tested beside them. Fit again "
            "with columns that each vary on their own, such as all indicators but one."
        ) from None
    run_nuisances(rows, script)
    allowance = level_allowance(rows) * schema.effect_scale
    parts = []
    for block in rows:
        top, bottom = instrument_scores(block)
        score = functional.effect_score(top, bottom, block["compliance"], block["preliminary"])
        # Where the other instruments leave this one no room, its score is only the models' error.
        has_say = ~is_floored(block) & (read(block, "push_sizes")[:, 0] > LEAST_ROOM)
        reach = bottom * block["compliance"].sign()
        parts.append(
            torch.stack([score, block["preliminary"], has_say, block["weight"], reach]).cpu()
        )
    columns = torch.cat(parts, dim=1)[:, rows.column("position").argsort()].double().numpy()
    score, anchor, has_say, weight, reach = columns
    score = anchor + (score - anchor) * has_say / (np.average(has_say, weights=weight) or 1)
    return score * schema.effect_scale, reach * has_say, allowance
