"""The whole fit, as a short script of its stages. Start reading here."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Kind, Rows
from ivdl_torch.rows.columns import CrossFitted, Finished
from ivdl_torch.settings import Settings
from ivdl_torch.stages.compliance import derive
from ivdl_torch.stages.effects import LastStage, fit_final, fit_preliminary
from ivdl_torch.stages.nuisances import cross_fit
from ivdl_torch.stages.splits import Splits, average_splits
from ivdl_torch.stages.strata import absorb_strata, stratify
from ivdl_torch.study.schema import Schema

Result = TypeVar("Result")
# Runs a named step that stores the listed columns, or restores what it stored and gave.
Keeper = Callable[[Rows, str, list[str], Callable[[], Any]], Any]


def run_stages(
    loaded: Rows, settings: Settings, schema: Schema, training: Training, keep: Keeper
) -> tuple[Rows[Finished], LastStage, Splits]:
    def run(
        name: str,
        step: Callable[[Rows[Kind], Settings, Schema, Training], Result],
        rows: Rows[Kind],
    ) -> Result:
        work = partial(step, rows, settings, schema, training.at(name))
        return keep(rows, name, columns_added_by(step), work)

    within = stratify(loaded, settings, schema)
    splits = average_splits(lambda name: run(name, cross_fit, within), settings, schema)
    absorb_strata(cross_fitted := loaded.gaining(CrossFitted), schema)
    training = replace(training, tangled=splits.tangled)
    derived = run("compliance", derive, cross_fitted)
    anchored = run("preliminary", fit_preliminary, derived)
    return *run("effect", fit_final, anchored), splits


def columns_added_by(step: Callable[..., object]) -> list[str]:
    """Read from the step's signature, so that what is kept cannot drift from what is declared."""
    takes, *_, gives = get_type_hints(step).values()
    rows = get_args(gives)[0] if get_origin(gives) is tuple else gives
    before, after = (get_args(each)[0].__required_keys__ for each in (takes, rows))
    return sorted(after - before | {"fold"})
