"""Turn the stored columns into the scores that inference reads, in the user's units."""

from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from ivdl_torch import functional
from ivdl_torch.design import Design
from ivdl_torch.design.recentred import Recentred, aipw_scores, late_scores
from ivdl_torch.rows import Block, Column, Columns, Rows, read
from ivdl_torch.rows.columns import Derived, Finished, changed
from ivdl_torch.stages.compliance import is_floored

LEVELS: tuple[Column, ...] = ("outcome", "outcome_0", "outcome_1")
BIASES: tuple[Column, ...] = ("bias", "allowance")
NUMBERS: tuple[Column, ...] = (
    *LEVELS,
    *("propensity", "uptake_0", "uptake_1", "compliance", "raw_compliance"),
    *("weight", "precision", "loss_weight", "effect"),
)
AS_STORED: tuple[Column, ...] = (
    *("treatment", "instrument", "fold", "weight_clipped"),
    *("row", "stratum", "inflation", "late_weight", "tilt", "mutuality", "distance", "offer"),
    "origin",
)


def score_frame(block: Finished, design: Design) -> pd.DataFrame:
    schema, stored = design.schema, (*AS_STORED, *design.weights.sampling)
    block = changed(block, design.instrument.for_inference(block))
    numbers = {name: read(block, name).double() for name in NUMBERS}
    numbers |= {name: read(block, name) for name in stored if name in block}
    for name in (name for name in (*LEVELS, *BIASES) if name in block):
        numbers[name] = read(block, name).double() * design.outcome.scale
    numbers["effect"] *= schema.effect_scale
    numbers |= design.treatment.in_user_units(numbers)
    # The outcome's centre is added after the scores, whose digits it would cost.
    scaled, preliminary = (
        changed(block, numbers),
        block["preliminary"].double() * schema.effect_scale,
    )
    effect_score = functional.effect_score(*aipw_scores(scaled), scaled["compliance"], preliminary)
    outcome_score, uptake_score = late_scores(scaled)
    numbers |= {name: design.outcome.level(read(block, name)) for name in LEVELS}
    if (bound := schema.effect_bound) is not None:
        numbers["effect"].clamp_(-bound, bound)
    scores = {
        "outcome_score": outcome_score,
        "uptake_score": uptake_score,
        "effect_score": effect_score,
        "propensity_clipped": block["propensity"] != block["raw_propensity"],
        "compliance_floored": is_floored(block),
        "instrument_weight": Recentred.of(scaled).weight,
        **design.instrument.control_variates(block, design),
        **design.instrument.scores(block, schema),
        **design.absorbing.scores(block, schema),
        **design.outcome.scores(block),
    }
    residuals = {name: read(block, name) for name in ("surprise",) if name in block}
    scores |= {name: each.double() * design.treatment.scale for name, each in residuals.items()}
    arrays = {name: each.cpu().numpy() for name, each in (*numbers.items(), *scores.items())}
    if not np.any(arrays.get("allowance", 0)):
        arrays = {name: each for name, each in arrays.items() if name not in BIASES}
    return pd.DataFrame(arrays, copy=False)


def score_table(rows: Rows[Finished], design: Design) -> pd.DataFrame:
    """The scores of rows that are on the host, in input order and indexed by position."""
    position = rows.column("position")
    if position.max() < len(position):
        order = torch.empty_like(position).index_copy_(0, position, torch.arange(len(position)))
    else:
        order = position.argsort()
    names: list[Any] = [name for name, column in rows.blocks[0].items() if column.ndim == 1]
    block = cast(Finished, {name: rows.column(name).index_select(0, order) for name in names})
    return score_frame(block, design).set_axis(block["position"].numpy())


def append_effect_score(joint: Rows, rows: Rows[Finished], design: Design) -> None:
    """Store the Γ of ``rows`` in ``joint``, beside those of the earlier contrasts."""

    def scores(earlier: Block, block: Finished) -> Columns:
        frame = score_frame(block, design)
        own = torch.tensor(frame[["effect_score"]].to_numpy(), device=rows.device)
        return {"effect_scores": torch.cat([earlier.get("effect_scores", own[:, :0]), own], dim=1)}

    joint.store_beside(rows, scores)


def floored_rows(rows: Rows[Derived], count: int) -> np.ndarray:
    """Whether each row's δ was floored, in input order."""
    flags = np.zeros(count, dtype=bool)
    for block in rows:
        flags[block.get("row", block["position"])[is_floored(block)].cpu().numpy()] = True
    return np.logical_or.reduce(rows.gather(flags))
