"""Additive fixed effects: ``y = Δ(x) · a + b(x) + the effects + noise``.

The instrument may be a fixed function of unit and period, so it has no propensity. Its recentred
form g is what the effects and the features leave of it, and the assumption is parallel trends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self, cast

import torch
from torch import Tensor

from ivdl_torch.design.absorbing import Absorbing, clipped, unit_scale_within
from ivdl_torch.design.levels import prepare
from ivdl_torch.design.partialling import partial_out, roles
from ivdl_torch.design.recentred import Recentred, midpoints
from ivdl_torch.design.residuals import kept, residuals
from ivdl_torch.design.treatment import OF_COMPLIERS
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.design.within import Within
from ivdl_torch.errors import InputError
from ivdl_torch.inference.moments import average
from ivdl_torch.inference.rollout import event_study
from ivdl_torch.inference.scored import Scored
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Block, Column, Columns, Rows, Values, read
from ivdl_torch.rows.columns import CrossFitted, Preliminary
from ivdl_torch.rows.storage import send
from ivdl_torch.runner import Runner
from ivdl_torch.settings import Settings
from ivdl_torch.study.schema import Schema

if TYPE_CHECKING:
    from ivdl_torch.design.instrument import Instrument
    from ivdl_torch.design.resolved import Design

NET: dict[Column, Column] = {"outcome": "net_outcome", "treatment": "net_treatment"}
OUTCOME_MEANS: tuple[Column, ...] = ("outcome_0", "outcome_1", "mean_outcome")
MOST_ROUNDS = 4  # Of Δ̃ and the effects in turn.
LEAST_MOVED = 0.25  # Of g's mean size. Where it is less, the effect is extrapolated.
SETTLED = 0.01  # Of Δ̃'s variance. A round that changes less is the last.


@dataclass(frozen=True)
class FixedEffects(Absorbing):
    """Any number of sets of effects, such as those of units and of periods."""

    factors: tuple[tuple[Column, int], ...]
    nested: tuple[Column, ...]

    @classmethod
    def of(cls, schema: Schema) -> Self:
        assert schema.fixed_effects is not None
        sets = dict(zip(schema.level_columns, schema.fixed_effects["sets"], strict=True))
        factors = tuple((cast(Column, name), each["levels"]) for name, each in sets.items())
        return cls(factors, tuple(name for name, _ in factors if sets[name].get("is_nested")))

    def check_settings(self, settings: Settings) -> None:
        if not takes_absorb(settings):
            raise InputError(
                "absorb needs the method rdl1 or rdl2, and the default nuisances.mean_outcome: "
                "otherwise the fixed effects stay in the outcome."
            )

    def prepared(self, rows: Rows, schema: Schema) -> tuple[Rows, Schema]:
        return prepare(rows, schema, self.factors)

    def demeaned(self, rows: Rows, values: Values, by_fold: bool = False) -> Values:
        return Within(rows, self.factors, by_fold)(values)

    def unit_scale(self, rows: Rows, values: Values) -> float:
        return unit_scale_within(rows, self.demeaned(rows, values))

    def with_residuals(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return runner.run("within", store_residuals, rows, design)

    def with_propensity(self, given: Rows, instrument: "Instrument") -> Rows:
        rows = given.extended().gaining(CrossFitted)
        names: tuple[Column, ...] = ("raw_propensity", "propensity")
        rows.store(lambda block: dict.fromkeys(names, torch.full_like(block["weight"], 0.5)))
        instrument.store_late_weight(rows)
        return rows

    def clipping(self, rows: Rows, margin: float) -> Callable[[CrossFitted], Columns]:
        return partial(clipped, 0.0)

    def hidden(self, rows: Rows, names: Sequence[Column]) -> Rows:
        return rows.view(lambda block: {name: read(block, NET[name]) for name in names})

    def restored(self, given: Rows[CrossFitted]) -> Rows[CrossFitted]:
        """The nuisances take what more they can from the residuals. μ̄ and p̄ are all the rest."""
        rows = given.extended()
        within = Within(rows, self.factors)
        within.take_out(rows, "net_outcome", lambda block: midpoints(block)[0])
        within.take_out(rows, "net_treatment", lambda block: midpoints(block)[1])

        def means(block: CrossFitted) -> Columns:
            outcome, uptake = midpoints(block)
            outcome = block["outcome"] - block["net_outcome"] - outcome
            uptake = block["treatment"].float() - block["net_treatment"] - uptake
            shifts: Columns = {"outcome_0": outcome, "outcome_1": outcome}
            shifts |= {"uptake_0": uptake, "uptake_1": uptake}
            return {name: read(block, name) + shift for name, shift in shifts.items()}

        rows.store(means)
        return rows

    def alternate(self, rows: Rows[Preliminary], learn: Callable[[], None]) -> None:
        """Fit the effects to y − Δ̃a after each Δ̃, or one row's effect would leak into others'."""
        if not rows.sample.shape[1]:
            learn()
            return
        within = Within(rows, self.factors)
        # What Δ̃ times the mean treatment at x adds is in μ̄ already.
        taken = residuals(rows, Absorbing(), lambda block: block["treatment"].float(), None)
        with kept(rows, taken) as centred:
            for _ in range(MOST_ROUNDS):
                with kept(rows, itemgetter("preliminary")) as before:
                    learn()
                    change = take_step(rows, within, before, centred)
                if rows.agree(change <= SETTLED * variance(rows, itemgetter("preliminary")) + 1e-9):
                    break

    def scores(self, block: Preliminary, schema: Schema) -> dict[str, Tensor]:
        """The levels, and the residual from which `inference.spillover` starts."""
        residual = block["outcome"] - midpoints(block)[0]
        residual = residual - block["preliminary"] * block["net_treatment"]
        levels: dict[str, Tensor] = {name: read(block, name) for name, _ in self.factors}
        levels |= {"response": block["response"]} if "response" in block else {}
        return levels | {"residual": residual.double() * schema.outcome_scale}

    def describe(self, scored: Scored) -> dict[str, Any]:
        found = scored.schema.fixed_effects or {}
        rows = scored.scores
        checks = {
            "unmoved_share": average(rows, rows["late_weight"] < LEAST_MOVED).value,
            "response": float(rows["response"].iloc[0]) if "response" in rows else 1.0,
        }
        return {"fixed_effects": found | checks | {"rollout": event_study(scored)}}

    def refusal(self, question: str) -> str | None:
        if question in OF_COMPLIERS:
            return (
                f"{question}() does not apply with fixed effects: it needs an instrument that is "
                "as good as random, and parallel trends speak only of the mean outcome."
            )
        if question == "overidentification_test":
            return (
                "The over-identification test does not apply with fixed effects, which are fitted "
                "anew for each instrument's effects. Fit with each instrument, and compare."
            )
        return None


def take_step(rows: Rows[Preliminary], within: Within, before: Values, taken: Values) -> float:
    """Scale Δ̃'s move from ``before`` by a line search, and move the fixed effects in μ̄ with it.

    The learner takes a row's residual to move by δ with its own effect. The effects absorb or add
    some of that, and ``response`` is the true movement over δ. Returns the move's variance.
    """
    mean = POPULATION.mean(rows, lambda block: block["preliminary"] - before(block))

    def move(block: Preliminary) -> Tensor:
        return block["preliminary"] - before(block) - mean

    def moment(values: Values) -> float:
        return POPULATION.mean(rows, lambda b: Recentred.of(b).value * move(b) * values(b))

    size, moved = variance(rows, move), within(lambda block: move(block) * taken(block))
    if rows.agree(size < 1e-9):
        return 0.0
    response = rows.agree(moment(moved) / moment(lambda b: move(b) * b["net_treatment"]))
    step = 1 / max(response, 0.5) if response > 0 else 0.0

    def columns(block: Preliminary) -> Columns:
        leak = step * (moved(block) - move(block) * block["net_treatment"])
        means: Columns = {name: read(block, name) + leak for name in OUTCOME_MEANS}
        first = block.get("response", torch.full_like(leak, response))
        return means | {"preliminary": before(block) + mean + step * move(block), "response": first}

    rows.store(columns)
    return step**2 * size


def takes_absorb(settings: Settings) -> bool:
    return settings.method != "dl" and settings.nuisances.mean_outcome == "average"


def store_residuals(given: Rows, design: "Design", settings: Settings, training: Training) -> Rows:
    """Add the outcome and the treatment, less the effects and what closed forms of x explain."""
    rows, absorbing, schema = given.extended(), design.absorbing, design.schema
    linear = partial_out(rows, absorbing, roles(design.treatment))
    # The features' slopes are fitted on the rows themselves, as the effects are.
    spare = schema.n_counted - (schema.fixed_effects or {})["rank"]
    inflation = spare / max(schema.n_counted - linear.rank, 1)

    def columns(block: Block) -> Columns:
        outcome, treatment, _ = send(linear.residuals(block).T.astype("f4", "C"), rows.device)
        net: Columns = {"net_outcome": outcome.clone(), "net_treatment": treatment.clone()}
        return net | {"inflation": block["inflation"] * inflation}

    rows.store(columns)
    design.deal_folds(rows, training.seed)
    within = Within(rows, absorbing.factors)
    for name in NET.values():
        within.backfit(rows, name)
    return rows


def variance(rows: Rows, values: Values) -> float:
    mean = POPULATION.mean(rows, values)
    return POPULATION.mean(rows, lambda block: (values(block) - mean).square())
