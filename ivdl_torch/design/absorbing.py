"""What is absorbed by a within-transformation: nothing, or the strata of a lottery.

`design.fixed_effects` and `design.cutoff` have the other kinds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design.recentred import BALANCED, BY_SIZE, Recentred, nuisance_residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.groupwise import nestedness
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Block, Category, Column, Columns, Kind, Rows, Values, read
from ivdl_torch.rows.columns import CrossFitted, Preliminary
from ivdl_torch.rows.storage import send
from ivdl_torch.settings import Settings
from ivdl_torch.study.schema import Schema

if TYPE_CHECKING:
    from ivdl_torch.design.instrument import Instrument
    from ivdl_torch.design.resolved import Design
    from ivdl_torch.inference.scored import Scored
    from ivdl_torch.runner import Runner

# The margin's cap, as a part of the rarer value's share, or a rare instrument would be all clipped.
MOST_MARGIN = 1 / 4
# In a stratum of fewer independent units, the other rows say too much about a row's own residual.
FEW_UNITS = 20
MANY_STRATA = 25  # Fewer cannot be dealt whole into even folds.
SAMPLE_ROWS = 2**16  # More would show how labels nest in a very large study, and take longer.
ROUNDING = 1e-10  # Of the variance of a feature whose own is about 1.


def group_sums(rows: Rows, group: Values, count: int, values: Values) -> tuple[Tensor, Tensor]:
    """Each group's population weight, ``(groups, 1)``, and its weighted sums of the values."""

    def sums(block: Block) -> Tensor:
        weight, given = POPULATION.of(block).double()[:, None], values(block)
        terms = torch.cat([weight, weight * given.reshape(len(given), -1)], dim=1)
        return terms.new_zeros(count, terms.shape[1]).index_add_(0, group(block), terms)

    totals = rows.total(sums)
    return totals[:, :1], totals[:, 1:]


class Absorbing:
    """Nothing but a constant. Its methods are those of every kind."""

    count = 1  # Of the groups that have a mean of their own.
    factors: tuple[tuple[Column, int], ...] = ()  # For OLS and 2SLS: a column, and its levels.
    nested: tuple[Column, ...] = ()  # Those of the factors whose levels lie within clusters.
    within_clusters = False
    identifies_alone = True  # Whether each group has enough of the instrument for every effect.
    nuisance_weight = BY_SIZE

    def group(self, block: Block) -> Tensor:
        return torch.zeros_like(block["position"])

    def regressors(self, block: Block) -> np.ndarray:
        """Numbers that OLS and 2SLS adjust for, beside the features."""
        return np.empty((len(block["position"]), 0))

    def demeaned(self, rows: Rows, values: Values, by_fold: bool = False) -> Values:
        """The within-transformation: less the mean of the row's group, or of its fold in that."""
        folds = rows.folds if by_fold else 1

        def cell(block: Block) -> Tensor:
            return folds * self.group(block) + block["fold"] if by_fold else self.group(block)

        weights, sums = group_sums(rows, cell, folds * self.count, values)
        means = (sums / weights.clamp(min=TINY)).float()

        def less_mean(block: Block) -> Tensor:
            given = values(block)
            return given - means[cell(block)].reshape(given.shape)

        return less_mean

    def check_settings(self, settings: Settings) -> None:
        """Refuse those that cannot absorb this."""

    def prepared(self, rows: Rows, schema: Schema) -> tuple[Rows, Schema]:
        """The study with whatever only the loaded rows can show, before anything is fitted."""
        return rows, schema

    def without_unusable(self, rows: Rows[Kind]) -> Rows[Kind]:
        """With no weight on the groups in which the instrument is constant."""
        return rows

    def with_residuals(self, rows: Rows, design: "Design", runner: "Runner") -> Rows:
        """With any columns that `hidden` must first learn."""
        return rows

    def with_propensity(self, rows: Rows, instrument: "Instrument") -> Rows:
        """With π and the LATE's weight, where the groups fix those."""
        return rows

    def hidden(self, rows: Rows, names: Sequence[Column]) -> Rows:
        """A view whose named columns lack the groups' levels, so no nuisance need learn those."""
        return rows

    def restored(self, rows: Rows[CrossFitted]) -> Rows[CrossFitted]:
        """With the groups' levels in μ and p."""
        return rows

    def alternate(self, rows: Rows[Preliminary], learn: Callable[[], None]) -> None:
        """Have ``learn`` store Δ̃, as often as what is absorbed must be fitted again beside it."""
        learn()

    def clipping(self, rows: Rows, margin: float) -> Callable[[CrossFitted], Columns]:
        """The function that gives a block's ``propensity`` from its ``raw_propensity``."""
        share = POPULATION.mean(rows, lambda block: block["instrument"])
        return partial(clipped, min(margin, MOST_MARGIN * min(share, 1 - share)))

    def keep_small_whole(self, rows: Rows, seed: int) -> None:
        """Move each small group into one fold."""

    def deal_whole(self, rows: Rows, seed: int, marks: np.ndarray) -> None:
        """Move each marked group into one fold, unless that would cut a cluster."""

    def as_category(self, rows: Rows[Kind]) -> Rows[Kind]:
        """With the groups among the features, for δ and Δ̃, which may differ between them."""
        return rows

    def unit_scale(self, rows: Rows, values: Values) -> float:
        """The factor that gives standardised values a variance of 1 within the groups too."""
        return 1.0

    def scores(self, block: Preliminary, schema: Schema) -> dict[str, Tensor]:
        """Further columns for inference, in the user's units."""
        return {}

    def describe(self, scored: "Scored") -> dict[str, Any]:
        return {}

    def refusal(self, question: str) -> str | None:
        return None


@dataclass(frozen=True, kw_only=True)
class Strata(Absorbing):
    """The groups within which the instrument was drawn.

    Attributes:
        are_named: Strata that were detected change how the LATE is estimated, but not what it is.
    """

    count: int
    are_named: bool
    within_clusters: bool
    identifies_alone: bool

    # Without this weight, the strata's odds would pass for the instrument's effect.
    nuisance_weight = BALANCED

    @classmethod
    def of(cls, described: dict[str, Any]) -> Self:
        return cls(
            count=described["count"],
            are_named=not described["found_in"],
            within_clusters=described.get("within_clusters", False),
            identifies_alone=not described.get("offered_in"),
        )

    @property
    def factors(self) -> tuple[tuple[Column, int], ...]:  # type: ignore[override]
        return (("stratum", self.count),)

    @property
    def nested(self) -> tuple[Column, ...]:  # type: ignore[override]
        return ("stratum",) if self.within_clusters else ()

    def group(self, block: Block) -> Tensor:
        return block["stratum"]

    def without_unusable(self, rows: Rows[Kind]) -> Rows[Kind]:
        usable = rows.extended()
        usable.store(lambda block: {"weight": block["weight"] * block["usable"]})
        return usable

    def with_propensity(self, given: Rows, instrument: "Instrument") -> Rows:
        rows = given.extended().gaining(CrossFitted)

        def both_values(block: Block) -> Tensor:
            return torch.stack([~block["instrument"], block["instrument"]], dim=1)

        chance = instrument.chance_within(group_sums(rows, self.group, self.count, both_values)[1])
        names: tuple[Column, ...] = ("raw_propensity", "propensity")
        rows.store(lambda block: dict.fromkeys(names, chance[block["stratum"]]))
        if self.are_named:
            instrument.store_late_weight(rows)
        return rows

    def hidden(self, rows: Rows, names: Sequence[Column]) -> Rows:
        means = {name: self._mean_of_others(rows.gaining(CrossFitted), name) for name in names}
        return rows.view(lambda b: {name: read(b, name) - mean(b) for name, mean in means.items()})

    def _mean_of_others(self, rows: Rows[CrossFitted], name: Column) -> Values:
        """That of the stratum's other rows, without what their instruments did to them."""
        within = self.demeaned(rows, lambda block: read(block, name))
        covariance = POPULATION.mean(rows, lambda block: Recentred.of(block).value * within(block))
        slope = covariance / POPULATION.mean(rows, coin_variance)

        def level(block: Block) -> Tensor:
            return read(block, name).double() - slope * block["instrument"]

        weights, sums = (each[:, 0] for each in group_sums(rows, self.group, self.count, level))

        def mean(block: Block) -> Tensor:
            own, stratum = block["weight"], block["stratum"]
            others = (weights[stratum] - own).clamp(min=1e-9)
            return ((sums[stratum] - own * level(block)) / others).float()

        return mean

    def restored(self, given: Rows[CrossFitted]) -> Rows[CrossFitted]:
        rows = given.extended()

        def residuals(block: CrossFitted) -> Tensor:
            return torch.stack(nuisance_residuals(block), dim=1)

        weights, sums = group_sums(rows, self.group, self.count, residuals)
        outcome, uptake = (sums / weights.clamp(min=TINY)).float().T
        means: Columns = {"outcome_0": outcome, "outcome_1": outcome}
        means |= {"uptake_0": uptake, "uptake_1": uptake}

        def raised(block: CrossFitted) -> Columns:
            return {
                name: read(block, name) + mean[block["stratum"]] for name, mean in means.items()
            }

        rows.store(raised)
        return rows

    def clipping(self, rows: Rows, margin: float) -> Callable[[CrossFitted], Columns]:
        return partial(clipped, 0.0)  # A stratum's own share is exact.

    def keep_small_whole(self, rows: Rows, seed: int) -> None:
        sizes = self._sizes(rows).cpu().numpy()
        is_small = (sizes > 0) & (sizes < FEW_UNITS)
        if is_small.sum() >= MANY_STRATA:
            self.deal_whole(rows, seed, is_small)

    def deal_whole(self, rows: Rows, seed: int, marks: np.ndarray) -> None:
        if "cluster" in rows.first:
            sample = rows.head(SAMPLE_ROWS).collect(["cluster", "stratum"])
            if nestedness(sample["cluster"], sample["stratum"]) < 1:
                return
        order = np.random.default_rng(seed).permutation(self.count)
        order[marks] = order[marks].argsort().argsort()
        folds = send((order % rows.folds).astype(np.int8), rows.device)
        is_dealt = send(marks, rows.device)

        def fold(block: Block) -> Columns:
            stratum = block["stratum"]
            return {"fold": torch.where(is_dealt[stratum], folds[stratum], block["fold"])}

        rows.store(fold)

    def as_category(self, rows: Rows[Kind]) -> Rows[Kind]:
        sizes = self._sizes(rows)
        is_large = sizes >= FEW_UNITS
        number = (is_large.cumsum(0) * is_large).float()  # The small strata share a 0.
        if not self.identifies_alone or len(number[sizes > 0].unique()) < 2:
            return rows

        def features(block: Block) -> Tensor:
            return torch.cat([block["features"], number[block["stratum"], None]], dim=1)

        def across_clusters(block: Block) -> Columns:
            """A stratum that lies in one fold would be new to the member that predicts it."""
            order = torch.arange(len(block["position"]), device=rows.device)
            return {"fold": (order % rows.folds).to(torch.int8), "cluster": block["position"]}

        seen = rows.view(across_clusters) if self.within_clusters else rows
        strata = Category(rows.sample.shape[1], 0, int(is_large.sum()))
        return seen.reading(features, [*rows.categories, strata])

    def _sizes(self, rows: Rows) -> Tensor:
        """Each stratum's independent units, or its rows if it lies within one cluster."""

        def counted(block: Block) -> Tensor:
            has_weight = (block["weight"] > 0).double()
            return has_weight.new_zeros(self.count).index_add_(0, block["stratum"], has_weight)

        # A stratum of m units has an inflation of m / (m − 1).
        weights, sums = group_sums(rows, self.group, self.count, lambda b: b["inflation"] - 1)
        return torch.where(sums > 0, 1 + weights / sums, rows.total(counted)[:, None]).round()[:, 0]

    def unit_scale(self, rows: Rows, values: Values) -> float:
        return unit_scale_within(rows, self.demeaned(rows, values))


def unit_scale_within(rows: Rows, within: Values) -> float:
    variance = POPULATION.mean(rows, lambda block: within(block).square())
    return variance**-0.5 if variance > ROUNDING else 1.0


def coin_variance(block: CrossFitted) -> Tensor:
    """π(1 − π)."""
    return block["propensity"] * (1 - block["propensity"])


def clipped(margin: float, block: CrossFitted) -> Columns:
    return {"propensity": functional.clip_propensity(block["raw_propensity"], margin)}
