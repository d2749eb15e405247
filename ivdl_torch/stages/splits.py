"""Repeat the nuisance stage on new folds, average its values, and measure what the folds move."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from ivdl_torch.rows import Block, Column, Columns, Rows, read
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.settings import Settings
from ivdl_torch.stages.average import Average, stored_average
from ivdl_torch.stages.nuisances import VALUES, Findings, has_built_in_heads, unknown_heads
from ivdl_torch.stages.sides import clip_propensity
from ivdl_torch.study.schema import Schema

# The folds matter most where the first stage's F is low, and new ones are cheap on few rows.
WEAK_REPEATS, STRONG, CHEAP_ROWS = 5, 50, 20_000
AVERAGED: tuple[Column, ...] = (*VALUES, "bias", "allowance")


@dataclass(frozen=True)
class Splits:
    """What the nuisance stage found on ``count`` sets of folds."""

    count: int
    tangled: bool  # Whether it needed more than a small network.
    leftover: dict[str, Any]  # From the split with the median verdict.
    covariance: np.ndarray  # What the folds leave in the means of N, D and Γ, in the user's units.


def average_splits(
    cross_fit: Callable[[str], tuple[Rows[CrossFitted], Findings]],
    settings: Settings,
    schema: Schema,
) -> Splits:
    """Call ``cross_fit`` with each split's name, and keep the means of the values it stores."""
    rows, first = cross_fit("nuisance")
    found, averages = [first], [stored_average(rows)]

    def running_mean(block: Block) -> Columns:
        share = 1 / len(found)
        return {name: earlier(block, name).lerp(read(block, name), share) for name in AVERAGED}

    while len(found) < (settings.repeats or usual_repeats(settings, schema, averages[0])):
        with rows.aside(lambda block: {name: read(block, name) for name in AVERAGED}) as earlier:
            found.append(cross_fit(f"nuisance {len(found) + 1}")[1])
            averages.append(stored_average(rows))
            rows.store(running_mean)
        rows.store(clip_propensity(rows, settings))
    checks = sorted((each["leftover"] for each in found), key=itemgetter("found", "bias"))
    tangled = any(each["tangled"] for each in found)
    covariance = split_covariance(averages, schema)
    return Splits(len(found), tangled, checks[len(found) // 2], covariance)


def usual_repeats(settings: Settings, schema: Schema, first: Average) -> int:
    """A model of the user's may be slow, so it is fitted once unless they ask for more."""
    is_cheap = has_built_in_heads(settings) and schema.n_rows <= CHEAP_ROWS
    return WEAK_REPEATS if unknown_heads(schema) and is_cheap and first.strength < STRONG else 1


def split_covariance(averages: list[Average], schema: Schema) -> np.ndarray:
    """Γ is not known yet, so its mean is taken to move as the LATE does."""
    if len(averages) == 1:
        return np.zeros((3, 3))
    scales = schema.outcome_scale, schema.treatment_scale
    top, bottom = (np.array([[each.top, each.bottom] for each in averages]) * scales).T
    first_stage = bottom.mean() or np.inf
    late = (top - top.mean() / first_stage * bottom) / first_stage
    return np.cov([top, bottom, late]) / len(averages)
