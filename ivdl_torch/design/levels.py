"""What the levels of fixed effects leave of a study: singletons, degrees of freedom and scales."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.design.absorbing import ROUNDING
from ivdl_torch.design.weights import POPULATION, Weights
from ivdl_torch.design.within import Within
from ivdl_torch.errors import InputError
from ivdl_torch.levels import free_effects
from ivdl_torch.rows import Block, Column, Columns, Rows, Values, read
from ivdl_torch.study.inputs import count_rows, describe
from ivdl_torch.study.schema import LEAST_ROWS, Schema

Factors = Sequence[tuple[Column, int]]


def prepare(given: Rows, schema: Schema, factors: Factors) -> tuple[Rows, Schema]:
    """Leave out the singletons, and scale the outcome and a dose by their spread within."""
    rows, described = given.extended(), schema.fixed_effects or {}
    singletons = drop_singletons(rows, factors)
    if (left := schema.n_counted - singletons) < LEAST_ROWS:
        raise InputError(
            f"absorb leaves {count_rows(left)}: the others are alone in some level, whose effect "
            "then fits them exactly. Absorb only columns whose values repeat.",
            key="absorb",
        )
    ways = [way for way in Weights.of(schema).sampling[:-1] if way in rows.first]
    nested = [any(is_nested(rows, *factor, way) for way in ways) for factor in factors]
    free = [factor for factor, inside in zip(factors, nested, strict=True) if not inside]
    store_inflation(rows, free, by_cluster=bool(ways))

    within = Within(rows, factors)
    check_instrument(rows, schema, within)
    spreads = {role: spread_left(rows, schema, within, role) for role in ("treatment", "outcome")}
    rows.store(lambda block: {"outcome": block["outcome"] / spreads["outcome"]})
    dose = schema.dose
    if dose:
        scale = 2 * spreads["treatment"]  # The learners see a dose with the spread of a coin.
        rows.store(lambda block: {"treatment": block["treatment"] / scale})
        dose = dose._replace(scale=dose.scale * scale)

    sets = [each | {"is_nested": own} for each, own in zip(described["sets"], nested, strict=True)]
    rank = free_effects(within.overlap, within.sizes, nested)
    return rows, replace(
        schema,
        n_counted=left,
        outcome_scale=schema.outcome_scale * spreads["outcome"],
        dose=dose,
        fixed_effects=described | {"sets": sets, "singletons": singletons, "rank": rank},
    )


def people(block: Block) -> Tensor:
    """How many each row stands for, if it has any weight."""
    return (block["weight"] > 0).double() * block.get("copies", 1)


def by_level(rows: Rows, name: Column, size: int, values: Values) -> Tensor:
    def sums(block: Block) -> Tensor:
        own = values(block)
        return own.new_zeros(size).index_add_(0, read(block, name), own)

    return rows.total(sums)


def drop_singletons(rows: Rows, factors: Factors) -> int:
    """Take the weight from rows that are alone in a level, until none is. Returns their number."""

    def drop(name: Column, size: int) -> int:
        is_alone = by_level(rows, name, size, people) == 1
        if count := int(is_alone.sum()):
            rows.store(lambda block: {"weight": block["weight"] * ~is_alone[read(block, name)]})
        return count

    dropped = 0
    while more := sum(drop(*factor) for factor in factors):
        dropped += more
    return dropped


def is_nested(rows: Rows, name: Column, size: int, way: Column) -> bool:
    """Whether each level lies within one cluster. Clustered errors then allow for its effect."""
    lowest, highest = np.full(size, np.iinfo(np.int64).max), np.zeros(size, np.int64)
    for block in rows:
        level, cluster = (
            read(block, key)[block["weight"] > 0].cpu().numpy() for key in (name, way)
        )
        np.minimum.at(lowest, level, cluster)
        np.maximum.at(highest, level, cluster)
    return bool((np.min(rows.gather(lowest), 0) >= np.max(rows.gather(highest), 0)).all())


def store_inflation(rows: Rows, factors: Factors, by_cluster: bool) -> None:
    """The factor m / (m − 1) on a row's variance, for each of its levels of m independent units."""

    def inflation(name: Column, size: int) -> Tensor:
        def share_of_cluster(block: Block) -> Tensor:
            cluster = block["cluster"].unique(return_inverse=True)[1]
            cell = (cluster * size + read(block, name)).unique(return_inverse=True)[1]
            own = people(block)
            return own / torch.zeros_like(own).index_add_(0, cell, own)[cell].clamp(min=1)

        units = by_level(rows, name, size, share_of_cluster if by_cluster else people).round()
        return (units / (units - 1)).where(units > 1, 1).float()

    factors_by_level = {name: inflation(name, size) for name, size in factors}

    def columns(block: Block) -> Columns:
        each = [own[read(block, name)] for name, own in factors_by_level.items()]
        return {"inflation": torch.stack([torch.ones_like(block["weight"]), *each]).prod(0)}

    rows.store(columns)


def spread_left(rows: Rows, schema: Schema, within: Within, role: Column) -> float:
    net = within(lambda block: read(block, role).float())
    variance = POPULATION.mean(rows, lambda block: net(block).square())
    if not rows.agree(variance > ROUNDING):
        raise absorbed(role, schema.names[role], schema)
    return rows.agree(variance**0.5)


def check_instrument(rows: Rows, schema: Schema, within: Within) -> None:
    """Many labels are numbered in one feature, which is absorbed if they are."""
    if schema.instruments is None:
        spread_left(rows, schema, within, "instrument")
        return
    net, sources = within(lambda block: block["instruments"]), np.array(schema.instruments.sources)
    squares = rows.total(lambda b: POPULATION.of(b).double() @ net(b).double().square()).cpu()
    for name in schema.instruments.columns:
        if not rows.agree(float(squares[sources == name].sum()) > ROUNDING * rows.total_weight()):
            raise absorbed("instrument", name, schema)


def absorbed(role: str, name: str, schema: Schema) -> InputError:
    sets = " and ".join(repr(each["name"]) for each in (schema.fixed_effects or {})["sets"])
    return InputError(
        f"{describe(role, name)} is absorbed by the fixed effects of {sets}: nothing of it is "
        "left once they are taken out. It must vary within their levels, and not in the same way "
        "in all of them. Absorb fewer or coarser columns.",
        key="absorb",
        column=name,
    )
