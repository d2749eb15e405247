"""The state of a fitted model, and its way into the saved format and back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from ivdl_torch import __version__
from ivdl_torch.errors import InputError
from ivdl_torch.inference.curves import AverageCurve
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals
from ivdl_torch.inference.verdict import judged
from ivdl_torch.nn.effect import ArmEffects, EffectNetwork
from ivdl_torch.nn.encoded import Encoded
from ivdl_torch.nn.stacked import Copies
from ivdl_torch.persistence.folder import read_model, reading, write_model
from ivdl_torch.persistence.kept import Kept, read_rows, written_rows
from ivdl_torch.persistence.parameters import plain_parameters
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.study.inputs import quote
from ivdl_torch.study.labels import place_of
from ivdl_torch.study.schema import Schema
from ivdl_torch.urls import Address


@dataclass(frozen=True)
class Fitted:
    """Everything that a model knows.

    ``parts`` is the axis of contrasts. Arms label it: each but the reference is one of ``arms``,
    and ``totals`` are then of their Γ.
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
    curve: AverageCurve | None = None  # For a dose.
    outcomes: tuple["Fitted", ...] = ()  # If there are several. The rest is then the first one's.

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
        """One for each contrast."""
        return self.arms or (self,)

    @property
    def by_outcome(self) -> dict[str, "Fitted"]:
        return {each.schema.names["outcome"]: each for each in self.outcomes or (self,)}

    @property
    def has_rows(self) -> bool:
        return (self.outcomes or (self,))[0].parts[0].kept is not None

    @property
    def scores(self) -> pd.DataFrame | None:
        return self.by_arm(lambda part: part.scored.scores) if self.has_rows else None

    @property
    def covariates(self) -> pd.DataFrame | None:
        first = (self.outcomes or (self,))[0].parts[0]
        return first.scored.covariates if self.has_rows else None

    def with_warnings(self, *warnings: Sequence[str]) -> "Fitted":
        """With more warnings for each outcome, which the verdict of every arm obeys."""
        if self.outcomes:
            fits = tuple(map(Fitted.with_warnings, self.outcomes, warnings))
            parts = {
                name: fit.summary.to_dict() for name, fit in zip(self.by_outcome, fits, strict=True)
            }
            summary = Summary(judged(self.summary.to_dict() | {"outcomes": parts}))
            return replace(self, summary=summary, outcomes=fits)
        arms = tuple(arm.with_warnings(*warnings) for arm in self.arms)
        return replace(self, summary=Summary(judged(self.summary.to_dict(), *warnings)), arms=arms)

    def check_one_outcome(self) -> None:
        if self.outcomes:
            names = ", ".join(map(repr, self.by_outcome))
            raise InputError(
                f"This is asked of one outcome at a time. Give one of {names} to for_outcome, or "
                "see outcome_table()."
            )

    @property
    def scored(self) -> Scored:
        if (kept := self.part().kept) is None:
            raise InputError(
                "A loaded model holds no rows, so it gives only the overall averages. Ask this of "
                "the model that fit returned, or save that with rows=True (save_rows in a config)."
            )
        return kept.scored

    def place(self, arm: object) -> int:
        """Of an arm among all of them. The reference is 0."""
        self.check_one_outcome()
        if not self.arms:
            cause = "is that of one arm" if self.schema.arms else "has no arms"
            raise InputError(f"This model {cause}, so none can be named, such as {quote(arm)}.")
        if (place := place_of(arm, self.schema.arms)) is None:
            arms = ", ".join(map(quote, self.schema.arms))
            raise InputError(f"The model has no arm {quote(arm)}. Its arms are {arms}.")
        return place

    def part(self, arm: object = None) -> "Fitted":
        """The fit of one effect. An arm must be named if there is a choice."""
        self.check_one_outcome()
        if arm is None and len(self.parts) > 1:
            arms = ", ".join(map(quote, self.schema.arms[1:]))
            raise InputError(
                f"This is asked of one arm at a time. Name one of {arms}, as arm or in for_arm."
            )
        if arm is not None and not self.place(arm):
            raise InputError(f"{quote(arm)} is the reference arm, which has no effect of its own.")
        return self.parts[0 if arm is None else self.place(arm) - 1]

    def by_arm(self, table: Callable[["Fitted"], pd.DataFrame], arm: object = None) -> pd.DataFrame:
        """One effect's table, or those of all the arms and outcomes under their labels."""
        if self.outcomes:
            tables = {name: own.by_arm(table, arm) for name, own in self.by_outcome.items()}
            return pd.concat(tables, names=["outcome"])
        if arm is not None or not self.arms:
            return table(self.part(arm))
        return pd.concat(map(table, self.arms), keys=self.schema.arms[1:], names=["arm"])


def content_of(fitted: Fitted, with_rows: bool) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The saved format's JSON, but for the parameters and the networks, and the rows' files."""
    if fitted.outcomes:
        parts = [content_of(each, with_rows) for each in fitted.outcomes]
        joint = {"summary": fitted.summary.to_dict(), "reading": fitted.reading}
        named = {of_outcome(k, at): v for at, (_, own) in enumerate(parts) for k, v in own.items()}
        return joint | {"outcomes": [own for own, _ in parts]}, named
    content = {
        "version": __version__,
        **{name: getattr(fitted, name).to_dict() for name in ("schema", "totals", "summary")},
        "history": fitted.history,
        "reading": fitted.reading,
        "curve": fitted.curve and fitted.curve.to_dict(),
        "arms": [arm.totals.to_dict() for arm in fitted.arms],
    }
    if not with_rows:
        return content, {}
    kept = [part.kept for part in fitted.parts if part.kept]
    if not kept:
        raise InputError("This model was loaded without its rows, so it has none to save.")
    record, files = written_rows(kept)
    return content | {"rows": record, "arm_histories": [arm.history for arm in fitted.arms]}, files


def of_outcome(file: str, place: int) -> str:
    return file.replace("rows", f"rows-{place}", 1)


def networks_of(fitted: Fitted) -> Any:
    """One network, or a list: that of each outcome, and last any frozen encoder."""
    networks: list[nn.Module] = [each.network for each in fitted.outcomes or (fitted,)]
    networks += [] if fitted.frozen is None else [fitted.frozen]
    return networks if networks[1:] else networks[0]


def fitted_from(
    saved: dict[str, Any], networks: Any, files: Mapping[str, bytes], parameters: dict[str, Any]
) -> Fitted:
    """The inverse of `content_of` and `networks_of`."""
    if "outcomes" in saved:
        return outcomes_from(saved, list(networks), files, parameters)
    both: Any = networks if isinstance(networks, nn.ModuleList) else (networks, None)
    network, frozen = both
    schema, totals = Schema.from_dict(saved["schema"]), Totals.from_dict(saved["totals"])
    rest = Summary.from_dict(saved["summary"]), saved["history"], saved["reading"]
    curve = AverageCurve.from_dict(saved["curve"]) if saved.get("curve") else None
    whole = Fitted(parameters, schema, network, totals, *rest, frozen=frozen, curve=curve)
    sums, summaries = saved.get("arms", []), saved["summary"].get("arms", {}).values()
    histories = saved.get("arm_histories", [whole.history] * len(sums))
    arms = [
        replace(
            whole,
            schema=schema.for_arm(place),
            network=network.arms[place],
            totals=Totals.from_dict(sums[place]),
            summary=Summary.from_dict(summary),
            history=histories[place],
        )
        for place, summary in enumerate(summaries)
    ]
    parts = arms or [whole]
    if "rows" in saved:
        kept = read_rows(saved["rows"], files, [part.schema for part in parts])
        parts = [replace(part, kept=own) for part, own in zip(parts, kept, strict=True)]
    return replace(whole, arms=tuple(parts)) if arms else parts[0]


def outcomes_from(
    saved: dict[str, Any],
    networks: list[Any],
    files: Mapping[str, bytes],
    parameters: dict[str, Any],
) -> Fitted:
    fits, frozen = [], networks[len(saved["outcomes"]) :]
    for place, content in enumerate(saved["outcomes"]):
        start = of_outcome("rows", place)
        own = {"rows" + k.removeprefix(start): v for k, v in files.items() if k.startswith(start)}
        network = nn.ModuleList([networks[place], *frozen]) if frozen else networks[place]
        fits.append(fitted_from(content, network, own, parameters))
    joint: Any = {"summary": Summary.from_dict(saved["summary"]), "reading": saved["reading"]}
    return replace(fits[0], kept=None, arms=(), outcomes=tuple(fits), **joint)


def write_fitted(fitted: Fitted, folder: Address, overwrite: bool, with_rows: bool) -> None:
    content, files = content_of(fitted, with_rows)
    content["parameters"] = plain_parameters(fitted.parameters)
    write_model(folder, content, networks_of(fitted), overwrite, files)


@isolated()
def read_fitted(
    folder: Path, module: nn.Module | None, trusted: Sequence[str], backbone: Any
) -> Fitted:
    saved, networks, files = read_model(folder, module, trusted, backbone)
    with reading(folder):
        parameters = saved["parameters"]
        parameters["trainer"] |= {"accelerator": "cpu"}
        if isinstance(networks, nn.ModuleList) and isinstance(frozen := networks[-1], Copies):
            module = frozen.members[0].requires_grad_(False)
        if parameters.get("encoder"):
            parameters["encoder"] = module
        return fitted_from(saved, networks, files, parameters)
