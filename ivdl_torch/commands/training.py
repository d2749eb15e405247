"""A run of the train command: read the study, fit the model, write the folder."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ivdl_torch.atomic import whole_folder
from ivdl_torch.commands.arguments import Training
from ivdl_torch.commands.config import Config, config_values
from ivdl_torch.commands.console import collected_warnings, say
from ivdl_torch.commands.effects_file import effect_columns, write_effects
from ivdl_torch.commands.plain_yaml import dump_yaml
from ivdl_torch.commands.run_folder import check_run_folder
from ivdl_torch.commands.source import Source
from ivdl_torch.commands.trainer_section import build_trainer_arguments
from ivdl_torch.estimator import IVDL, fit_pieces
from ivdl_torch.inference import Summary


def train(request: Training) -> None:
    config = request.config
    check_run_folder(config, request.overwrite)
    with collected_warnings() as cautions:
        source = Source(config.data, config.model.random_state or 0)
        model = _model(config, source)
        fit_pieces(model, source.studies)
        model.reading_ = source.reading()
        model.summary_ = _completed(model.summary(), source, cautions)
        with whole_folder(config.output, overwrite=True) as folder:
            _write_run(folder, model, source, config)
            check_run_folder(config, request.overwrite)  # Another run may have ended meanwhile.
    say(f"{model.summary()}\n\nSaved in {config.output}")


def _model(config: Config, source: Source) -> IVDL:
    settings = vars(config.model).copy()
    if source.survey.treated_value is not None:
        settings["treated_value"] = source.survey.treated_value
    trainer = build_trainer_arguments(config.trainer)
    return IVDL(**settings, drop_missing=config.data.drop_missing, trainer=trainer, verbose=1)


def _completed(summary: Summary, source: Source, cautions: list[str]) -> Summary:
    """The summary with what only the command knows."""
    warnings = list(dict.fromkeys([*summary.warnings, *cautions]))
    known = {"n_left_out": source.survey.left_out, "warnings": warnings}
    return Summary.from_dict(summary.to_dict() | known)


def _write_run(folder: Path, model: IVDL, source: Source, config: Config) -> None:
    model.save(folder / "model")
    summary = json.dumps(model.summary().to_dict(), indent=2, allow_nan=False)
    (folder / "summary.json").write_text(f"{summary}\n", "utf-8")
    (folder / "config.yaml").write_text(dump_yaml(config_values(config)), "utf-8")
    write_effects(_effects(model, source), folder / "effects.csv")


def _effects(model: IVDL, source: Source) -> Iterator[dict[str, Any]]:
    floored, start = model._floored(), 0
    # With no id, nothing else would tell which rows of the table are missing.
    numbered = source.data.id is None and (source.survey.left_out or model.schema_.n_dropped)
    for rows in source.rows_used():
        numbers = {"row": rows.index.to_numpy() + 1} if numbered else {}
        flags = {"compliance_floored": floored[start : start + len(rows)]}
        yield numbers | effect_columns(model, rows, source.data.id) | flags
        start += len(rows)
