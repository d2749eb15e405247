"""Turn the stored columns into the scores that inference reads, in the user's units."""

from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from ivdl_torch import functional
from ivdl_torch.rows import Column, Columns, Rows, read
from ivdl_torch.rows.columns import Derived, Finished, changed
from ivdl_torch.stages.compliance import is_floored
from ivdl_torch.stages.sides import Sides, instrument_scores, late_scores
from ivdl_torch.study.schema import Schema

LEVELS: tuple[Column, ...] = ("outcome", "outcome_0", "outcome_1")
BIASES: tuple[Column, ...] = ("bias", "allowance")
DOSES: tuple[Column, ...] = ("treatment", "uptake_0", "uptake_1")
NUMBERS: tuple[Column, ...] = (
    *LEVELS,
    *("propensity", "uptake_0", "uptake_1", "compliance", "raw_compliance"),
    *("weight", "precision", "loss_weight", "effect"),
)
AS_STORED: tuple[Column, ...] = ("treatment", "instrument", "cluster", "fold", "weight_clipped")
AS_STORED += (
    "second_cluster",
    "copies",
    "row",
    "stratum",
    "inflation",
    "late_weight",
    "tilt",
    "mutuality",
)


def score_frame(block: Finished, schema: Schema) -> pd.DataFrame:
    numbers = {name: read(block, name).double() for name in NUMBERS}
    numbers |= {name: read(block, name) for name in AS_STORED if name in block}
    for name in LEVELS:
        numbers[name] *= schema.outcome_scale
    numbers["effect"] *= schema.effect_scale
    if "allowance" in block:
        numbers |= {name: read(block, name).double() * schema.outcome_scale for name in BIASES}
    if dose := schema.dose:
        numbers |= {name: numbers[name].double() * dose.scale + dose.center for name in DOSES}
        numbers["compliance"] *= dose.scale
        numbers["raw_compliance"] *= dose.scale
    scaled, anchor = changed(block, numbers), block["preliminary"].double() * schema.effect_scale
    (top, bottom), weighted = instrument_scores(scaled), late_scores(scaled)
    for name in LEVELS:
        numbers[name] += schema.outcome_center
    if (bound := schema.effect_bound) is not None:
        numbers["effect"].clamp_(-bound, bound)
    scores = {
        "outcome_score": weighted[0],
        "uptake_score": weighted[1],
        "effect_score": functional.effect_score(top, bottom, scaled["compliance"], anchor),
        "propensity_clipped": block["propensity"] != block["raw_propensity"],
        "compliance_floored": is_floored(block),
        "instrument_weight": Sides.of(scaled).weight,
    }
    if "surprise" in block:
        scores["surprise"] = block["surprise"].double() * schema.treatment_scale
    columns = *numbers.items(), *scores.items()
    arrays = {name: each.cpu().numpy() for name, each in columns}
    if not np.any(arrays.get("allowance", 0)):
        arrays = {name: each for name, each in arrays.items() if name not in BIASES}
    return pd.DataFrame(arrays, copy=False)


def score_table(rows: Rows[Finished], schema: Schema) -> pd.DataFrame:
    """The scores of rows that are on the host, in input order and indexed by position."""
    position = rows.column("position")
    if position.max() < len(position):
        order = torch.empty_like(position).index_copy_(0, position, torch.arange(len(position)))
    else:
        order = position.argsort()
    names: list[Any] = [name for name, column in rows.blocks[0].items() if column.ndim == 1]
    block = cast(Finished, {name: rows.column(name).index_select(0, order) for name in names})
    return score_frame(block, schema).set_axis(block["position"].numpy())


def store_arm_score(rows: Rows[Finished], schema: Schema) -> None:
    """Keep this arm's Γ beside those of the earlier arms, whose other columns it has replaced."""

    def scores(block: Finished) -> Columns:
        own = torch.tensor(
            score_frame(block, schema)[["effect_score"]].to_numpy(), device=rows.device
        )
        return {"arm_scores": torch.cat([block.get("arm_scores", own[:, :0]), own], dim=1)}

    rows.store(scores)


def floored_rows(rows: Rows[Derived], count: int) -> np.ndarray:
    """Whether each row's δ was floored, in input order."""
    flags = np.zeros(count, dtype=bool)
    for block in rows:
        flags[block.get("row", block["position"])[is_floored(block)].cpu().numpy()] = True
    return np.logical_or.reduce(rows.gather(flags))
