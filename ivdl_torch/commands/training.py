"""A run of the train command: read the study, fit the model, write the folder."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.atomic import whole_folder, writing
from ivdl_torch.cautions import Caution
from ivdl_torch.commands import run_folder
from ivdl_torch.commands.arguments import Training
from ivdl_torch.commands.config import Config, config_values
from ivdl_torch.commands.console import collected_warnings, say
from ivdl_torch.commands.effects_file import by_arm, effect_columns, write_effects
from ivdl_torch.commands.plain_yaml import dump_yaml
from ivdl_torch.commands.processes import as_one, each_alone
from ivdl_torch.commands.source import Source
from ivdl_torch.commands.trainer_section import build_trainer_arguments
from ivdl_torch.commands.unnamed import about_unnamed
from ivdl_torch.estimator.fitting import fit
from ivdl_torch.estimator.model import IVDL, as_model
from ivdl_torch.estimator.outcomes import fit_outcomes
from ivdl_torch.files.tables import Share
from ivdl_torch.inference import Summary
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.persistence.workspace import Workspace
from ivdl_torch.report import write_report
from ivdl_torch.rows.devices import Process, start_process
from ivdl_torch.rows.messages import chain_on_first, gather
from ivdl_torch.study.follow_up import check_not_follow_up
from ivdl_torch.study.shares import NotShared, Readers
from ivdl_torch.urls import without_secrets

Columns = dict[str, Any]


def train(request: Training, table: Path | None) -> None:
    """Every process of a run fits. The first one alone writes and prints.

    ``table`` is the data's file or folder on this disk, which for a URL is a copy.
    """
    config, stages = request.config, run_folder.workspace_of(request) / run_folder.STAGES
    trainer = build_trainer_arguments(config.trainer)
    process = start_process(trainer)
    with collected_warnings() as cautions, ExitStack() as stack, as_one(process):
        with each_alone(process):
            if process.rank == 0:
                stack.enter_context(run_folder.claimed_workspace(request))
            sources = _sources(config.reading(table))
        source = sources[0]
        parameters = vars(config.model) | {"treated_value": source.treated_value}
        parameters["reference_arm"] = source.reference_arm
        parameters |= {"drop_missing": config.data.drop_missing, "trainer": trainer}
        parameters["verbose"] = int(sys.stdout.isatty())  # A bar would fill a log file.
        with writing(stages):
            if sources[1:]:
                fitted = _fit_outcomes(sources, parameters, stages)
            else:
                fitted = _fit(source, parameters, stages, process)
        cautions = [each for own in gather(cautions, process.ranks) for each in own]
        fitted = replace(fitted, reading=source.for_prediction())
        readers, folder = process.ranks if source.share else 1, Workspace(stages, process).own
        effects = chain_on_first(_effects(as_model(fitted), source), readers, folder)
        if process.rank:
            list(effects if source.share else ())  # They go to the first process.
            return
        fitted = fitted.with_warnings(
            *_by_outcome(cautions + about_unnamed(source, fitted), sources)
        )
        summary = Summary(fitted.summary.to_dict() | {"n_left_out": source.left_out})
        model = as_model(replace(fitted, summary=summary))
        _write_run(model, effects if sources[1:] else _with_flags(model, effects), request)
    if process.rank == 0:  # After a refusal, the others get here too.
        say(f"{model.summary()}\n\nSaved in {without_secrets(config.output)}")


def _sources(config: Config) -> list[Source]:
    """One for each outcome."""
    runs = config.by_outcome()
    sources = [Source(run, is_one_of_several=len(runs) > 1) for run in runs]
    if len(runs) == 2 and all(isinstance(run.data.outcome, str) for run in runs):
        check_not_follow_up(
            pd.concat([s.first_outcomes() for s in sources], axis=1), are_named=True
        )
    return sources


def _fit_outcomes(sources: list[Source], parameters: dict[str, Any], stages: Path) -> Fitted:
    """Every process reads the whole table."""
    studies, stream = [source.studies for source in sources], sources[0].data.stream
    fitted = fit_outcomes(studies, parameters, stages, stream, first_only=True)
    for source in sources:
        source.conclude(lambda own: [own])
    return fitted


def _fit(source: Source, parameters: dict[str, Any], stages: Path, process: Process) -> Fitted:
    """Each process streams its own share of the table, or else reads the whole."""
    stream, everyone = source.data.stream, partial(gather, ranks=process.ranks)
    run = partial(fit, source.studies, parameters, stages, stream, first_only=True)
    fitted = None
    with each_alone(process):
        fingerprint = source.fingerprint() if process.ranks > 1 else None
    # Copies that differ are read whole, which shows whether their rows do.
    if len(set(everyone(fingerprint))) == 1 and fingerprint:
        source.share = Share(process.rank, process.ranks)
        with suppress(NotShared):
            fitted = run(readers=Readers(process.rank, everyone))
    if fitted is None:
        source.start_again()
        fitted = run()
    source.conclude(everyone)
    return fitted


def _by_outcome(warnings: list[str], sources: list[Source]) -> Iterator[list[str]]:
    """A warning about an outcome's column is that outcome's alone."""
    names = [source.data.column("outcome") for source in sources]
    for own in names:
        others = [(name,) for name in names if name != own]
        yield [each for each in warnings if Caution.of(each).columns not in others]


def _write_run(model: IVDL, effects: Iterable[Columns], request: Training) -> None:
    config, staging = request.config, run_folder.workspace_of(request) / run_folder.STAGING
    with writing(staging):
        staging.mkdir()
    with whole_folder(config.output, overwrite=True, staging=staging) as folder:
        model.save(folder / "model", rows=config.save_rows)
        summary = json.dumps(model.summary().to_dict(), indent=2, allow_nan=False)
        (folder / "summary.json").write_text(f"{summary}\n", "utf-8")
        (folder / "config.yaml").write_text(dump_yaml(config_values(config)), "utf-8")
        (folder / "comparison.md").write_text(model.summary().to_markdown(), "utf-8")
        (folder / "comparison.tex").write_text(model.summary().to_latex(), "utf-8")
        name = "effects.parquet" if config.data.stream else "effects.csv"
        write_effects(effects, folder / name)
        write_report(model, folder / "report.html", cost=config.cost, budget=config.budget)
        run_folder.check_run_folder(request)  # Something may have been put there meanwhile.


def _effects(model: IVDL, source: Source) -> Iterator[Columns]:
    # With no id, nothing else would tell which rows of the table are missing.
    numbered = source.data.id is None and (source.left_out or model.schema_.n_dropped)
    for rows in source.rows_used():
        numbers = {"row": rows.index.to_numpy() + 1} if numbered else {}
        yield numbers | effect_columns(model, rows, source.data.id)


def _with_flags(model: IVDL, effects: Iterable[Columns]) -> Iterator[Columns]:
    floored = np.column_stack([part.kept.floored for part in model.fitted_.parts if part.kept])
    for columns in effects:
        own, floored = np.split(floored, [len(next(iter(columns.values())))])
        yield columns | by_arm(model, compliance_floored=own)
