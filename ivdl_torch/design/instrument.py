"""The kinds of instrument. Each gives the recentred instrument of `design.recentred`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.design.absorbing import coin_variance
from ivdl_torch.design.first_stage.cells import small_cells_differ, with_strata, without_small_cells
from ivdl_torch.design.first_stage.learning import learn_recentred, with_sign_and_size
from ivdl_torch.design.first_stage.linear import linear_first_stage
from ivdl_torch.design.first_stage.variance import with_many_instrument_variance
from ivdl_torch.design.partialling import Partialled
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.inference.first_stage import first_stage, instrument_gap, reading
from ivdl_torch.inference.scored import Scored
from ivdl_torch.rows import Category, Columns, Kind, Rows
from ivdl_torch.rows.columns import CrossFitted, Derived, Preliminary
from ivdl_torch.runner import Runner
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.schema import Schema

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design


class Instrument(ABC):
    """What the fit asks of an instrument.

    Attributes:
        has_propensity: Whether π is its own chance, which may be known or be fixed by strata.
        masks_cells: Whether `for_compliance` leaves out features that the nuisances saw.
        undefined: The entries of ``compare()`` that it has no meaning for.
    """

    has_propensity: bool
    masks_cells: bool
    undefined: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """Those that a fitted model keeps, and that can be tested against each other."""
        return []

    @abstractmethod
    def recentre(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        """With whatever must be learnt for g, for every contrast at once."""

    @abstractmethod
    def for_one_effect(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        """With the sign and the size of g, where there is a single contrast."""

    @abstractmethod
    def chance_within(self, weights: Tensor) -> Tensor:
        """Each stratum's π, from the ``(strata, 2)`` weights of its two signs."""

    @abstractmethod
    def store_late_weight(self, rows: Rows[CrossFitted]) -> None:
        """Store how much each row's stratum counts in the LATE."""

    def with_strata(self, rows: Rows[Kind], design: "Design") -> Rows[Kind]:
        """A view whose features include the strata, for Δ̃. It must see them only where δ does."""
        return design.absorbing.as_category(rows)

    def for_compliance(self, rows: Rows[Kind], design: "Design") -> Rows[Kind]:
        """A view with the features that δ may vary with."""
        return self.with_strata(rows, design)

    def with_variance_factor(self, rows: Rows[CrossFitted]) -> Rows[CrossFitted]:
        """With any factor on the rows' variances that comes from learning g."""
        return rows

    def for_inference(self, block: Derived) -> Columns:
        """The columns that change, where the averages use another g than the learners do."""
        return {}

    def control_variates(self, block: Preliminary, design: "Design") -> dict[str, Tensor]:
        """What the averages over all rows take from N, D and Γ, in the user's units."""
        return {}

    def scores(self, block: Preliminary, schema: Schema) -> dict[str, Tensor]:
        """Further columns of the scores, in the user's units."""
        return {}

    @abstractmethod
    def linear_first_stage(self, rows: Rows, design: "Design", net: Partialled) -> Partialled:
        """The instruments of 2SLS, one for each contrast, from the ``net`` y, a and z."""

    @abstractmethod
    def rarer_count(self, schema: Schema) -> float:
        """The number of rows with the rarer sign."""

    @abstractmethod
    def gap(self, scored: Scored) -> float | None:
        """How far apart the two signs are in the instrument's own units, if it has any."""

    def describe(self, scored: Scored) -> dict[str, Any]:
        return {}

    def refusal(self, question: str) -> str | None:
        return None

    def alone(self, name: str, rows: Rows, schema: Schema) -> tuple[Rows, Schema]:
        """The study with one of the `columns` as its instrument, and the others as controls."""
        raise KeyError(name)


class Binary(Instrument):
    """Two values, for which g is z − π(x)."""

    has_propensity, masks_cells = True, False
    undefined: tuple[str, ...] = ()

    def recentre(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return rows  # π is one of the nuisances.

    def for_one_effect(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return rows

    def chance_within(self, weights: Tensor) -> Tensor:
        return torch.where((weights > 0).all(1), weights[:, 1] / weights.sum(1), 0.5).float()

    def store_late_weight(self, rows: Rows[CrossFitted]) -> None:
        mean = POPULATION.mean(rows, coin_variance)
        rows.store(lambda block: {"late_weight": coin_variance(block) / mean})

    def linear_first_stage(self, rows: Rows, design: "Design", net: Partialled) -> Partialled:
        return Partialled(lambda block: net.residuals(block)[:, -1:], rank=1)

    def rarer_count(self, schema: Schema) -> float:
        return min(map(sum, schema.counts))

    def gap(self, scored: Scored) -> float | None:
        return 1.0


@dataclass(frozen=True)
class Learnt(Instrument):
    """Numbers or labels, for which g is the first stage's fitted value less its mean at x."""

    encoder: Encoder

    has_propensity, masks_cells = False, True
    undefined = ("itt", "uptake_0", "uptake_1", "control_mean")

    @property
    def columns(self) -> list[str]:
        return self.encoder.columns

    def recentre(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return runner.run("index", learn_recentred, rows, design)

    def for_one_effect(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return with_sign_and_size(rows, design, runner.training.seed)

    def chance_within(self, weights: Tensor) -> Tensor:
        return torch.full_like(weights[:, 0], 0.5).float()  # g is centred there already.

    def store_late_weight(self, rows: Rows[CrossFitted]) -> None:
        if "mean_size" in rows.first:  # Arms have no LATE.
            rows.store(lambda block: {"late_weight": block["mean_size"]})

    def for_compliance(self, rows: Rows[Kind], design: "Design") -> Rows[Kind]:
        masked = without_small_cells(rows, design.absorbing, small_cells_differ(rows))
        return self.with_strata(masked, design)

    def with_strata(self, rows: Rows[Kind], design: "Design") -> Rows[Kind]:
        return with_strata(rows, design.absorbing, small_cells_differ(rows))

    def with_variance_factor(self, rows: Rows[CrossFitted]) -> Rows[CrossFitted]:
        return with_many_instrument_variance(rows)

    def scores(self, block: Preliminary, schema: Schema) -> dict[str, Tensor]:
        return {"preliminary": block["preliminary"].double() * schema.effect_scale}

    def linear_first_stage(self, rows: Rows, design: "Design", net: Partialled) -> Partialled:
        return linear_first_stage(rows, self.encoder, design, net)

    def rarer_count(self, schema: Schema) -> float:
        return schema.n_rows / 2

    def gap(self, scored: Scored) -> float | None:
        return instrument_gap(scored, self.encoder)

    def describe(self, scored: Scored) -> dict[str, Any]:
        readings = {part.name: reading(part) for part in self.encoder.parts}
        return {"instruments": readings, "first_stage": first_stage(scored, self.encoder)}

    def refusal(self, question: str) -> str | None:
        if question == "bounds":
            return "bounds() needs an instrument with two values, and this one has more."
        return None

    def alone(self, name: str, given: Rows, schema: Schema) -> tuple[Rows, Schema]:
        parts, rows = self.encoder.parts, given.extended()
        own = replace(self.encoder, parts=tuple(part for part in parts if part.name == name))
        others = tuple(part for part in parts if part.name != name)
        controls = replace(schema.controls, parts=schema.controls.parts + others)
        names = schema.names | {"instrument": name}
        schema = replace(schema, instruments=own, controls=controls, names=names)
        is_own = np.array(self.encoder.sources) == name
        rows.store(
            lambda block: {
                "features": torch.cat([block["features"], block["instruments"][:, ~is_own]], dim=1),
                "instruments": block["instruments"][:, is_own],
            }
        )
        categories = map(Category._make, schema.categories)
        return rows.reading(lambda block: block["features"], categories), schema
