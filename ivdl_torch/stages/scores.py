"""Turn the stored columns into the scores that inference reads, in the user's units."""

from collections.abc import Iterable
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.data.schema import Schema
from ivdl_torch.inference import Totals

LEVELS = ("outcome", "outcome_0", "outcome_1")
CHANCES = ("propensity", "uptake_0", "uptake_1", "compliance", "raw_compliance")
AS_STORED = ("treatment", "instrument", "cluster", "fold", "weight_clipped")


def score_columns(block: Block, schema: Schema) -> dict[str, Tensor]:
    names = (*LEVELS, *CHANCES, "weight", "precision", "loss_weight", "effect")
    columns = {name: block[name].double() for name in names}
    for name in (*LEVELS, "effect"):
        columns[name] *= schema.outcome_scale
    given = block["instrument"], columns["propensity"]
    outcome_score, uptake_score = (
        functional.instrument_score(observed, *given, columns[f"{stem}_0"], columns[f"{stem}_1"])
        for stem, observed in (("outcome", columns["outcome"]), ("uptake", block["treatment"]))
    )
    anchor = block["preliminary"].double() * schema.outcome_scale
    effect_score = functional.effect_score(
        outcome_score, uptake_score, columns["compliance"], anchor
    )
    for name in LEVELS:
        columns[name] += schema.outcome_center
    if schema.outcome_gap is not None:
        columns["effect"].clamp_(-schema.outcome_gap, schema.outcome_gap)
    return {
        **columns,
        **{name: block[name] for name in AS_STORED if name in block},
        "outcome_score": outcome_score,
        "uptake_score": uptake_score,
        "effect_score": effect_score,
        "propensity_clipped": block["propensity"] != block["raw_propensity"],
        "compliance_floored": is_floored(block),
    }


def score_table(rows: Rows, schema: Schema) -> pd.DataFrame:
    """The scores of rows that are on the host, in input order and indexed by position."""
    position = rows.column("position")
    if position.max() < len(position):
        order = torch.empty_like(position).index_copy_(0, position, torch.arange(len(position)))
    else:
        order = position.argsort()
    names = [name for name in rows.blocks[0] if name != "features"]
    block = {name: rows.column(name).index_select(0, order) for name in names}
    return frame(score_columns(block, schema)).set_axis(block["position"].numpy())


def totals(rows: Rows, schema: Schema) -> Totals:
    """Sums over every row, one block at a time."""
    own = summed(Totals.of(frame(score_columns(block, schema))) for block in rows)
    return summed(rows.gather(own))


def floored_rows(rows: Rows) -> np.ndarray:
    """Whether each row's δ was floored, in input order."""
    flags = np.zeros(rows.count, dtype=bool)
    for block in rows:
        flags[block["position"][is_floored(block)].cpu().numpy()] = True
    return np.logical_or.reduce(rows.gather(flags))


def is_floored(block: Block) -> Tensor:
    return block["compliance"] != block["raw_compliance"]


def frame(columns: dict[str, Tensor]) -> pd.DataFrame:
    return pd.DataFrame({name: each.cpu().numpy() for name, each in columns.items()}, copy=False)


def summed(parts: Iterable[Totals]) -> Totals:
    return reduce(add, parts)
