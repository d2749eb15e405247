"""The state of a fitted model, and the part of it that is saved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ivdl_torch import __version__
from ivdl_torch.errors import InputError
from ivdl_torch.inference.moments import Moments
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals
from ivdl_torch.nn.effect import ArmEffects, EffectNetwork
from ivdl_torch.nn.encoded import Encoded
from ivdl_torch.nn.stacked import Copies
from ivdl_torch.persistence.folder import read_model, reading, write_model
from ivdl_torch.persistence.parameters import plain_parameters
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.rows.guest import as_guest
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.stages.splits import Splits
from ivdl_torch.study.inputs import quote
from ivdl_torch.study.labels import place_of
from ivdl_torch.study.schema import Schema


@dataclass(frozen=True)
class Kept:
    """What a fit leaves that is not saved. ``floored`` marks δ's floor, on all the rows."""

    scored: Scored
    rows: Rows[Finished]
    splits: Splits
    linear: tuple[Moments, int]  # For OLS and 2SLS, with the number of their other coefficients.
    floored: np.ndarray
    seed: int
    # The trees' halves and the first half's effects, which are fitted when first asked for.
    halves: list[np.ndarray] = field(default_factory=list)
    inputs: Inputs | None = None  # What a trained encoder read. It is the user's own array.


@dataclass(frozen=True)
class Fitted:
    """Everything that a model knows.

    With arms, each of them but the reference is one of ``arms``, and ``totals`` are of their Γ.
    """

    parameters: dict[str, Any]  # The arguments of `IVDL`, as they were at the fit.
    schema: Schema
    network: EffectNetwork | ArmEffects
    totals: Totals
    summary: Summary
    history: dict[str, list[dict[str, float]]]  # The held-out losses of each network.
    reading: dict[str, Any] | None = None  # How the train command read its file.
    kept: Kept | None = None
    arms: tuple["Fitted", ...] = ()
    frozen: Copies | None = None  # An encoder that was not trained. Its vectors are the covariates.

    @property
    def has_encoder(self) -> bool:
        return self.parameters.get("encoder") is not None

    @property
    def trained_encoder(self) -> nn.Module | None:
        """One member's, if the network reads X through its own."""
        modules = self.network.modules() if self.has_encoder else ()
        found = (each for each in modules if isinstance(each, Encoded))
        return next((each.encoders.members[0] for each in found), None)

    @property
    def parts(self) -> tuple["Fitted", ...]:
        """One for each effect."""
        return self.arms or (self,)

    @property
    def scores(self) -> pd.DataFrame | None:
        if self.parts[0].kept is None:
            return None
        return self.by_arm(lambda arm: arm.scored.scores) if self.arms else self.scored.scores

    @property
    def covariates(self) -> pd.DataFrame | None:
        return None if self.parts[0].kept is None else self.parts[0].scored.covariates

    @property
    def scored(self) -> Scored:
        if (kept := self.part().kept) is None:
            raise InputError(
                "A loaded model holds no rows, so it gives only the overall averages. Ask this of "
                "the model that fit returned, or fit again."
            )
        return kept.scored

    def place(self, arm: object) -> int:
        """Of an arm among all of them. The reference is 0."""
        if not self.arms:
            cause = "is that of one arm" if self.schema.arms else "has no arms"
            raise InputError(f"This model {cause}, so none can be named, such as {quote(arm)}.")
        if (place := place_of(arm, self.schema.arms)) is None:
            arms = ", ".join(map(quote, self.schema.arms))
            raise InputError(f"The model has no arm {quote(arm)}. Its arms are {arms}.")
        return place

    def part(self, arm: object = None) -> "Fitted":
        """The fit of one effect. An arm must be named if there is a choice."""
        if arm is None and len(self.parts) > 1:
            arms = ", ".join(map(quote, self.schema.arms[1:]))
            raise InputError(
                f"This is asked of one arm at a time. Name one of {arms}, as arm or in for_arm."
            )
        if arm is not None and not self.place(arm):
            raise InputError(f"{quote(arm)} is the reference arm, which has no effect of its own.")
        return self.parts[0 if arm is None else self.place(arm) - 1]

    def by_arm(self, table: Callable[["Fitted"], pd.DataFrame], arm: object = None) -> pd.DataFrame:
        """One effect's table, or those of all the arms under their labels."""
        if arm is not None or not self.arms:
            return table(self.part(arm))
        return pd.concat(map(table, self.arms), keys=self.schema.arms[1:], names=["arm"])


def write_fitted(fitted: Fitted, folder: Path, overwrite: bool) -> None:
    content = {
        "version": __version__,
        "parameters": plain_parameters(fitted.parameters),
        **{name: getattr(fitted, name).to_dict() for name in ("schema", "totals", "summary")},
        "history": fitted.history,
        "reading": fitted.reading,
        "arms": [arm.totals.to_dict() for arm in fitted.arms],
    }
    networks = fitted.network if fitted.frozen is None else [fitted.network, fitted.frozen]
    write_model(folder, content, networks, overwrite)


@as_guest()
def read_fitted(folder: Path, module: nn.Module | None, trusted: Sequence[str]) -> Fitted:
    saved, network = read_model(folder, module, trusted)
    parts: Any = network if isinstance(network, nn.ModuleList) else (network, None)
    network, frozen = parts
    if saved["parameters"].get("encoder"):
        saved["parameters"]["encoder"] = (
            frozen.members[0].requires_grad_(False) if frozen else module
        )
    with reading(folder):
        schema, totals = Schema.from_dict(saved["schema"]), Totals.from_dict(saved["totals"])
        rest = Summary.from_dict(saved["summary"]), saved["history"], saved["reading"]
        trainer = saved["parameters"]["trainer"] | {"accelerator": "cpu"}
        whole = Fitted(
            saved["parameters"] | {"trainer": trainer},
            schema,
            network,
            totals,
            *rest,
            frozen=frozen,
        )
        contents = saved["summary"].get("arms", {}).values()
        arms = [
            replace(
                whole,
                schema=schema.for_arm(place),
                network=network.arms[place],
                totals=Totals.from_dict(sums),
                summary=Summary.from_dict(content),
            )
            for place, (sums, content) in enumerate(
                zip(saved.get("arms", []), contents, strict=True)
            )
        ]
        return replace(whole, arms=tuple(arms))
