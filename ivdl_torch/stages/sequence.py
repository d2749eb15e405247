"""The whole fit, as a short script of its stages. Start reading here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Kind, Rows
from ivdl_torch.rows.columns import CrossFitted, Derived, Finished
from ivdl_torch.settings import Settings
from ivdl_torch.stages.arms import focus_on, untangle
from ivdl_torch.stages.compliance import derive
from ivdl_torch.stages.effects import LastStage, fit_final, fit_preliminary
from ivdl_torch.stages.index import learn_index, take_sides
from ivdl_torch.stages.lotteries import find_lotteries
from ivdl_torch.stages.mutuality import store_mutuality
from ivdl_torch.stages.nuisances import cross_fit
from ivdl_torch.stages.splits import Splits, average_splits
from ivdl_torch.stages.strata import absorb_strata, drop_unusable, stratify
from ivdl_torch.study.schema import Schema

Result = TypeVar("Result")
# Runs a named step that stores the listed columns, or restores what it stored and gave.
Keeper = Callable[[Rows, str, list[str], Callable[[], Any], Training], Any]


@dataclass(frozen=True)
class Script:
    """What every stage is given. ``keep`` runs it, under its name and the ``suffix``."""

    settings: Settings
    schema: Schema
    training: Training
    keep: Keeper = lambda rows, name, columns, step, training: step()
    suffix: str = ""

    def run(
        self,
        name: str,
        step: Callable[[Rows[Kind], Settings, Schema, Training], Result],
        rows: Rows[Kind],
    ) -> Result:
        work = partial(step, rows, self.settings, self.schema, self.training.at(name))
        return self.keep(rows, name + self.suffix, columns_added_by(step), work, self.training)

    def for_arm(self, arm: int) -> "Script":
        if not self.schema.arms:
            return self
        training = replace(self.training.at(f"arm {arm}"), history={})
        return replace(self, schema=self.schema.for_arm(arm), training=training, suffix=f" {arm}")


def each_effect(loaded: Rows, script: Script) -> Iterator[Script]:
    """Store in turn the study of each effect: one treatment, and the sides of one instrument."""
    drop_unusable(loaded, schema := script.schema)
    if schema.instruments is None:
        yield script.for_arm(0)
        return
    indexed = script.run("index", learn_index, loaded)
    if schema.n_effects == 1:
        take_sides(indexed, 0, lambda block: block["pushes"][:, 0], schema, script.training)
        if schema.strata:  # As in 2SLS, a row then counts by the size of its push.
            indexed.store(lambda block: {"late_weight": block["push_sizes"][:, 0]})
        yield script.for_arm(0)
        return
    untangled = script.run("arms", untangle, indexed)
    for arm in range(schema.n_effects):
        focus_on(untangled, arm, schema, script.training)
        yield script.for_arm(arm)


def run_nuisances(loaded: Rows, script: Script) -> tuple[Rows[Derived], Splits, Script]:
    """Up to δ. The script that is returned knows any strata found, and whether networks grew."""
    splits, cross_fitted = cross_fit_splits(loaded, script), loaded.gaining(CrossFitted)
    if script.training.trunk is None:
        schema = find_lotteries(cross_fitted, script.settings, script.schema)
        if schema is not script.schema:
            drop_unusable(loaded, schema)
            script = replace(script, schema=schema)
            script.training.history.clear()  # Of models that are no part of the result.
            splits = cross_fit_splits(loaded, replace(script, suffix=f"{script.suffix} in strata"))
    absorb_strata(cross_fitted, script.schema)
    store_mutuality(cross_fitted)
    script = replace(script, training=replace(script.training, tangled=splits.tangled))
    return script.run("compliance", derive, cross_fitted), splits, script


def cross_fit_splits(loaded: Rows, script: Script) -> Splits:
    settings, schema = script.settings, script.schema
    within = stratify(loaded, settings, schema)
    return average_splits(lambda name: script.run(name, cross_fit, within), settings, schema)


def run_stages(loaded: Rows, script: Script) -> tuple[Rows[Finished], LastStage, Splits, Schema]:
    derived, splits, script = run_nuisances(loaded, script)
    anchored = script.run("preliminary", fit_preliminary, derived)
    return *script.run("effect", fit_final, anchored), splits, script.schema


def columns_added_by(step: Callable[..., object]) -> list[str]:
    """Read from the step's signature, so that what is kept cannot drift from what is declared."""
    takes, *_, gives = get_type_hints(step).values()
    rows = get_args(gives)[0] if get_origin(gives) is tuple else gives
    before, after = (get_args(each)[0].__required_keys__ for each in (takes, rows))
    return sorted(after - before | {"fold"})
