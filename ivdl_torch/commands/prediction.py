"""A run of the predict command: load the model, and write the effects piece by piece."""

import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ivdl_torch.atomic import whole_file
from ivdl_torch.commands.arguments import Prediction
from ivdl_torch.commands.console import collected_warnings, say
from ivdl_torch.commands.effects_file import effect_columns, write_effects
from ivdl_torch.commands.source import piece_rows
from ivdl_torch.errors import InputError
from ivdl_torch.estimator import IVDL
from ivdl_torch.files.faults import blame
from ivdl_torch.files.fetching import local_table
from ivdl_torch.files.opening import can_stream
from ivdl_torch.files.reading import column_names, read_pieces, read_table
from ivdl_torch.files.tables import locate
from ivdl_torch.rows.devices import trainer_options
from ivdl_torch.study.features import CategoryColumn, Part

SHOWN_WARNINGS = 20


def predict(request: Prediction) -> None:
    with collected_warnings() as cautions, whole_file(request.output, request.overwrite) as path:
        accelerator = trainer_options({"accelerator": request.accelerator})["accelerator"]
        model = IVDL.load(request.model, backbone=request.backbone)
        if request.cost is not None and not model.schema_.may_bend:
            raise InputError("--cost is for a curve's best dose, and this model is no curve.")
        model.set_params(trainer={"accelerator": accelerator})
        with local_table(request.data) as table:
            label = request.id or _training_id(model, table, request)
            frames = _frames(model, table, request, label)
            asked = request.alpha, request.cost, request.dose
            pieces = (effect_columns(model, frame, label, *asked) for frame in frames)
            n_rows = write_effects(pieces, path)
    for caution in cautions[:SHOWN_WARNINGS]:
        print(f"warning: {caution}", file=sys.stderr)
    say(f"Saved the effects of {n_rows:,} rows in {request.output}")


def _training_id(model: IVDL, table: Path, request: Prediction) -> str | None:
    """The id column of training, if this file has it too."""
    if label := (model.reading_ or {}).get("id"):
        columns = model.schema_.covariates.columns
        names = column_names(table, columns=columns, **vars(request.options))
        with suppress(InputError):
            locate([label], names)
            return label
    return None


def _frames(
    model: IVDL, table: Path, request: Prediction, label: str | None
) -> Iterable[pd.DataFrame]:
    """The file's covariates, read as in training: in pieces, if its format allows."""
    parts = model.schema_.covariates.parts
    names = [part.name for part in parts]
    ids = [] if label in (None, *names) else [str(label)]
    cost = (model.reading_ or {}).get("cost") if request.cost is None else request.cost
    asked = dict.fromkeys([request.dose, model.schema_.may_bend and cost])
    doses = [name for name in asked if isinstance(name, str) and name not in names]
    how: dict[str, Any] = {"columns": names + ids + doses, "verbatim": ids, **vars(request.options)}
    if like := (model.reading_ or {}).get("columns"):
        how["like"] = like
    else:
        how["numeric"] = [part.name for part in parts if _holds_numbers(part)]
        how["categorical"] = [
            part.name for part in parts if part.kind == "category" and not _holds_numbers(part)
        ]
    with blame(f"Cannot read {table}."):
        streams = can_stream(table)
    if streams:
        return read_pieces(table, rows=piece_rows(names), **how)
    return [read_table(table, **how)]


def _holds_numbers(part: Part) -> bool:
    """True also of a category whose levels are whole numbers, which a file may spell ``1.0``."""
    if isinstance(part, CategoryColumn):
        levels = part.levels + (part.rare or [])
        return bool(levels) and all(re.fullmatch(r"0|-?[1-9]\d*", level) for level in levels)
    return part.kind == "number"
