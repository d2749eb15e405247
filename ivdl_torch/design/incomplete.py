"""Outcomes that some rows lack: missing values, and times that are censored.

Both are replaced by the y* of `ivdl_torch.censoring`, and all later stages are as usual. They
assume that the loss is as good as random given the features, the instrument and the treatment.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.censoring import completed, expected_later, still_followed
from ivdl_torch.design.absorbing import group_sums
from ivdl_torch.design.levels import people
from ivdl_torch.design.outcome import Outcome
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.errors import InputError
from ivdl_torch.inference.compliers import CURVE, survival_curves
from ivdl_torch.inference.moments import average
from ivdl_torch.inference.scored import Scored
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.neural.hazards import HEADS, fit_hazards
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.regression import regress
from ivdl_torch.rows import Block, Category, Column, Columns, Rows, Values, read
from ivdl_torch.rows.blocks import pool
from ivdl_torch.rows.storage import send
from ivdl_torch.runner import Runner
from ivdl_torch.settings import Settings
from ivdl_torch.study.inputs import describe, quote

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

# The chance of being seen is clipped at the first, and is small under the second.
LEAST_CHANCE, SMALL_CHANCE = 0.02, 0.1
MOST_STEPS, SAMPLE_ROWS = 64, 2**16  # More distinct times are cut at their quantiles in a sample.
LEAST_REACHED, LEAST_SHARE = 10, 0.01  # Of the rows with each value of the instrument.
SMALL_LEVEL = 50  # Rows.
OF_DISTRIBUTION = ("quantile_effects", "bounds", "validity_test")


@dataclass(frozen=True)
class Incomplete(Outcome):
    """``count`` rows lack their outcome."""

    count: int

    @property
    def is_two_valued(self) -> bool:
        return super().is_two_valued and not self.count

    def scores(self, block: Block) -> dict[str, Tensor]:
        names: Any = ("observed", "chance_seen", *CURVE)
        return {name: read(block, name) for name in names if name in block}

    def describe(self, scored: Scored, design: "Design") -> dict[str, Any]:
        rows = scored.scores
        found = {
            "share": average(rows, ~rows["observed"]).value,
            "unlikely_share": average(rows, rows["chance_seen"] < SMALL_CHANCE).value,
            "clipped_share": average(rows, rows["chance_seen"] <= LEAST_CHANCE).value,
        }
        if all(name in rows for name in CURVE) and not design.refusal("compliers"):
            found |= {"curves": survival_curves(scored)}  # type: ignore[dict-item]
        return {"incomplete": (scored.schema.incomplete or {}) | found}

    def refusal(self, question: str) -> str | None:
        if self.count and question in OF_DISTRIBUTION:
            return (
                f"{question}() needs every row's outcome. Of one that is missing or censored, "
                "only the mean is recovered."
            )
        return None


class Missing(Incomplete):
    """A number that some rows lack: ``y* = m + R (y − m) / ρ``."""

    def transform(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return runner.run("missing outcomes", complete_missing, rows, design)


@dataclass(frozen=True)
class Censored(Incomplete):
    """The time to an event, cut at a horizon, or whether it passes that."""

    horizon: float
    is_mean: bool

    def transform(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        self.check(rows, design)
        return runner.run("censoring", self.complete, rows, design)

    def check(self, rows: Rows, design: "Design") -> None:
        def counts(block: Block) -> Tensor:
            marks = torch.stack([block["time"] >= 0, block["time"] >= 1, block["event"]])
            sides = torch.stack([~block["instrument"], block["instrument"]])
            return (sides * people(block)) @ marks.T.double()

        schema = design.schema
        subject = describe("outcome", schema.names["outcome"])
        values = schema.instrument.untreated, schema.instrument.treated
        for value, (size, reached, events) in zip(values, rows.total(counts).tolist(), strict=True):
            where = "" if schema.instruments else f" where the instrument is {quote(value)}"
            if size and not events:
                raise InputError(
                    f"{subject} has no events up to the horizon{where}, so its errors cannot be "
                    "estimated. Check that event is true for the event, or lengthen the horizon."
                )
            if size and self.count and reached < max(LEAST_REACHED, LEAST_SHARE * size):
                raise InputError(
                    f"Next to no one reaches the horizon, {self.horizon:g}: {reached:,.0f} of the "
                    f"{size:,.0f} rows{where}. Choose one that follow-up covers.",
                    key="horizon",
                )

    def complete(self, given: Rows, design: "Design", _: Settings, training: Training) -> Rows:
        """Store y*, and the same for survival to each tenth of the horizon."""
        edges, tenths = time_grid(given)
        grid, steps = send(edges, given.device), len(edges)

        def last_step(block: Block) -> Tensor:
            """A time between edges is censored at the nearer one, or events would seem too rare."""
            nearest = torch.searchsorted((grid[1:] + grid[:-1]) / 2, block["time"])
            return torch.searchsorted(grid, block["time"]).where(block["event"], nearest)

        rows = with_history(given, design, training.seed, last_step)
        hazards = fit_hazards(rows, steps, HEADS, training) if self.count else None
        weights, sums = group_sums(
            rows.view(lambda block: {"weight": block["weight"] * block["event"]}),
            itemgetter("last_step"),
            steps,
            itemgetter("outcome"),
        )
        values = (sums / weights.clamp(min=1e-9)).float()[:, 0]  # Of an event at each step.
        final = ((self.horizon if self.is_mean else 1) - self.center) / self.scale

        def columns(_: Block, block: Block) -> Columns:
            last, event = block["last_step"], block["event"]
            none = [values.new_zeros(len(last), steps)] * 2
            censoring, hazard = hazards(block) if hazards else none
            followed = still_followed(censoring, LEAST_CHANCE)
            expected = expected_later(hazard, values, final)
            found: Any = {"chance_seen": followed[:, -1].clone()}
            found["outcome"] = completed(block["outcome"], last, event, followed, expected)
            for name, step in zip(CURVE, tenths, strict=True):
                ended, early = event & (last <= step), slice(step + 1)
                expected = expected_later(hazard[:, early], 0 * values, 1.0)
                cut = last.clamp(max=step), ended, followed[:, early]
                found[name] = completed((~ended).float(), *cut, expected)
            return found

        result = given.extended()
        result.store_beside(rows, columns)
        return result


def time_grid(rows: Rows) -> tuple[np.ndarray, list[int]]:
    """The steps' ends as shares of the horizon, and the places of its tenths among them."""
    times = rows.head(SAMPLE_ROWS).collect(["time"])["time"]
    early = times[times < 1]
    if len(np.unique(early)) > MOST_STEPS:
        early = np.quantile(early, np.linspace(0, 1, MOST_STEPS // 2), method="inverted_cdf")
    tenths = (np.arange(1 + len(CURVE)) / len(CURVE)).astype(np.float32)
    edges = np.union1d(early, tenths).astype(np.float32)
    return edges, np.searchsorted(edges, tenths[1:]).tolist()


def complete_missing(given: Rows, design: "Design", settings: Settings, training: Training) -> Rows:
    rows = with_history(given, design, training.seed, lambda block: block["observed"].long())
    hazards = fit_hazards(rows, 2, HEADS[:1], training)
    seen = rows.regression(
        lambda b: {"target": b["outcome"], "weight": b["weight"] * b["observed"]}
    )
    means = regress("auto", seen, training.at("observed outcomes")).members

    def columns(_: Block, block: Block) -> Columns:
        followed = still_followed(hazards(block)[0], LEAST_CHANCE)
        expected = out_of_fold(means, block, rows.folds).T
        outcome = completed(
            block["outcome"], block["last_step"], block["event"], followed, expected
        )
        return {"outcome": outcome, "chance_seen": followed[:, 0].clone()}

    result = given.extended()
    result.store_beside(rows, columns)
    return result


def with_history(given: Rows, design: "Design", seed: int, last_step: Values) -> Rows:
    """With folds, and with all that was seen before the outcome among the features."""
    rows, schema = given.extended(), design.schema
    design.deal_folds(rows, seed)
    averaged: tuple[Column, ...] = ("observed", "instrument", "outcome")
    levels = [
        level_mean(rows, each, name) for each in design.absorbing.factors for name in averaged
    ]

    def features(block: Block) -> Tensor:
        parts = [block["features"], block["instrument"], block["treatment"]]
        if schema.instruments:
            parts[1] = pool(
                block["instruments"], [*map(Category._make, schema.instruments.categories)]
            )
        parts += (
            [nn.functional.one_hot(block["arm"].long(), len(schema.arms))] if "arm" in block else []
        )
        parts += [block["distance"]] if "distance" in block else []
        return torch.column_stack([each.float() for each in (*parts, *(m(block) for m in levels))])

    def columns(block: Block) -> Columns:
        event = block.get("event", torch.zeros_like(block["observed"]))
        cell = design.treatment.cell(block).long()
        return {"last_step": last_step(block), "event": event, "cell": cell}

    rows.store(columns)
    return rows.reading(features, rows.categories)


def level_mean(rows: Rows, factor: tuple[Column, int], name: Column) -> Values:
    """A number that stands for a row's level: its mean, shrunk by one row.

    A small level's leaves the row itself out. A large one's must not, since a model could then read
    the row's own value from how far that mean has moved.
    """

    def counted(block: Block) -> Tensor:
        return block["weight"] * (block["observed"] if name == "outcome" else 1)

    level, values = itemgetter(factor[0]), itemgetter(name)
    seen = rows.view(lambda block: {"weight": counted(block)})
    mean = POPULATION.mean(seen, values)
    weights, sums = group_sums(seen, level, factor[1], lambda block: values(block).float() - mean)

    single = rows.view(lambda block: {"weight": (counted(block) > 0).float()})
    is_small = group_sums(single, level, factor[1], values)[0][:, 0] < SMALL_LEVEL

    def means(block: Block) -> Tensor:
        weight, total = weights[level(block), 0], sums[level(block), 0]
        own = counted(block) * is_small[level(block)]
        return (total - own * (values(block).float() - mean)) / (weight - own + 1).clamp(min=1)

    return means
