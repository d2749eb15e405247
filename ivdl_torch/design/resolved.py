"""`Design`, and the one place that chooses its objects."""

from dataclasses import dataclass
from typing import Any

from ivdl_torch.design import instrument, outcome, treatment
from ivdl_torch.design.absorbing import Absorbing, Strata
from ivdl_torch.design.cutoff import Cutoff, Trends
from ivdl_torch.design.fixed_effects import FixedEffects
from ivdl_torch.design.incomplete import Censored, Missing
from ivdl_torch.design.panel_instruments import BinaryWithin, NumberWithin
from ivdl_torch.design.weights import Weights
from ivdl_torch.inference.compliers import risk_record
from ivdl_torch.inference.scored import Scored
from ivdl_torch.rows import Rows, assign_folds
from ivdl_torch.study.schema import Schema


@dataclass(frozen=True)
class Design:
    """What kind of study this is. It follows from the ``schema``, so it is never stored."""

    schema: Schema
    instrument: instrument.Instrument
    treatment: treatment.Treatment
    outcome: outcome.Outcome
    absorbing: Absorbing
    weights: Weights

    @property
    def has_exact_propensity(self) -> bool:
        """Whether π is given, or is the strata's shares. The LATE then has no second-order bias."""
        return "propensity" in self.schema.known and self.instrument.has_propensity

    @property
    def undefined(self) -> tuple[str, ...]:
        """The entries of ``compare()`` that have no meaning here."""
        return self.instrument.undefined + self.treatment.undefined

    def deal_folds(self, rows: Rows, seed: int) -> None:
        """Store balanced folds, which keep clusters and small strata whole."""
        assign_folds(rows, seed, self.treatment.cell)
        self.absorbing.keep_small_whole(rows, seed)

    def describe(self, scored: Scored) -> dict[str, Any]:
        """The summary's entries that only this kind of study has."""
        parts = self.instrument, self.treatment, self.absorbing
        found = {key: entry for part in parts for key, entry in part.describe(scored).items()}
        if self.outcome.gap and not self.refusal("compliers"):
            found["risks"] = risk_record(scored)
        return found | self.outcome.describe(scored, self)

    def refusal(self, question: str) -> str | None:
        """Why the method of `IVDL` with this name does not apply, if it does not."""
        parts = self.treatment, self.absorbing, self.instrument, self.outcome
        return next(filter(None, (part.refusal(question) for part in parts)), None)


def resolve(schema: Schema) -> Design:
    return Design(
        schema,
        instrument_of(schema),
        treatment_of(schema),
        outcome_of(schema),
        absorbing_of(schema),
        Weights.of(schema),
    )


def instrument_of(schema: Schema) -> instrument.Instrument:
    if schema.cutoff:
        return Cutoff()
    if not (encoder := schema.instruments):
        return BinaryWithin() if schema.fixed_effects else instrument.Binary()
    is_one_number = encoder.width == 1 and not encoder.categories
    return (NumberWithin if schema.fixed_effects and is_one_number else instrument.Learnt)(encoder)


def outcome_of(schema: Schema) -> outcome.Outcome:
    units = schema.outcome_center, schema.outcome_scale, schema.outcome_gap
    if not (lost := schema.incomplete):
        return outcome.Plain(*units)
    if "horizon" not in lost:
        return Missing(*units, lost["rows"])
    return Censored(*units, lost["rows"], lost["horizon"], lost["survival"] == "restricted_mean")


def absorbing_of(schema: Schema) -> Absorbing:
    if schema.cutoff:
        return Trends()
    if schema.fixed_effects:
        return FixedEffects.of(schema)
    return Strata.of(schema.strata) if schema.strata else Absorbing()


def treatment_of(schema: Schema) -> treatment.Treatment:
    if schema.dose:
        return (treatment.Curve if schema.may_bend else treatment.Dose)(*schema.dose)
    if not schema.arms:
        return treatment.Binary()
    return treatment.Arms(schema.n_effects) if schema.n_effects > 1 else treatment.TwoArms()
