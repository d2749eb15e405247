"""Find a config's mistakes about its table, by setting aside each column that is refused."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.commands.config import LISTS, MAIN_ROLES, STAND_INS, Config, Data
from ivdl_torch.commands.source import Source, is_large, title_of
from ivdl_torch.errors import InputError
from ivdl_torch.files.reading import column_names
from ivdl_torch.files.tables import fold
from ivdl_torch.study.schema import learn_schema, tally_study
from ivdl_torch.study.warnings.nesting import ClustersAreStrata

MOST_MISTAKES = 20  # Each costs a pass.
NOISE = STAND_INS.values()
SINGLES = ("weight", "frequency_weight", "instrument_propensity", "id")


def table_mistakes(config: Config, names_only: bool) -> Iterator[str]:
    for attempt in range(MOST_MISTAKES):
        error = _refusal(config, names_only)
        if error is None or error.column in NOISE:
            return
        yield str(error)
        data = config.data
        if not attempt and not any(_are_found(data)):
            return  # The header is misread, which is one mistake.
        if error.key == "drop_missing" and not data.drop_missing:
            config = replace(config, data=replace(data, drop_missing=True))
        elif column := _blamed(error, data):
            names_only = names_only or column in (*data.keep_rows, data.frequency_weight)
            config = _without(column, config)
        else:
            return


class WithNoise(Source):
    """The table, and a column of coin tosses to stand in for each main role."""

    def _pieces(self, columns: Collection[str]) -> Iterator[pd.DataFrame]:
        random = np.random.default_rng(7**20)  # No table is likely to hold the same tosses.
        for frame in super()._pieces([name for name in columns if name not in NOISE]):
            for name in NOISE:
                frame[name] = random.integers(2, size=len(frame))
            yield frame


def _refusal(config: Config, names_only: bool) -> InputError | None:
    data, model = config.data, config.model
    if data.treatment in NOISE:
        model = replace(model, treatment_type="binary", treated_value=None, reference_arm=None)
    try:
        with warnings.catch_warnings(action="ignore"), suppress(ClustersAreStrata):
            if (names_only or is_large(data)) and all(_are_found(data)):
                return None
            source = WithNoise(replace(config, model=model))
            tally = tally_study(source.studies, model.instrument_type, model.treatment_type)
            learn_schema(tally, source.treated_value, source.reference_arm)
    except InputError as error:
        return error
    return None


def _are_found(data: Data) -> list[bool]:
    """For each column that the config names. A built-in table is taken to have them."""
    wanted = [name for name in data.columns() if name not in NOISE]
    if data.path is None:
        return [True] * len(wanted)
    names = set(map(fold, column_names(data.path, columns=wanted, **data.file_options)))
    return [fold(name) in names for name in wanted]


def _blamed(error: InputError, data: Data) -> str | None:
    """The config's column that an error is about, which a rule may have given another name."""
    columns = {name: name for name in data.columns()}
    for role in MAIN_ROLES:
        columns |= {title_of(getattr(data, role), name): name for name in data.behind(role)}
    return columns.get(error.column or "")


def _without(column: str, config: Config) -> Config:
    data = config.data
    changes: dict[str, Any] = {key: None for key in SINGLES if getattr(data, key) == column}
    changes |= {key: [name for name in getattr(data, key) if name != column] for key in LISTS}
    changes |= {"running": None, "cutoff": None} if column == data.running else {}
    changes |= {"event": None} if column in data.behind("event") else {}
    if column in data.clusters:
        changes["cluster"] = [name for name in data.clusters if name != column][:1]
    for key in ("keep_rows", "missing_values"):
        if isinstance(rules := getattr(data, key), dict):
            changes[key] = {name: rule for name, rule in rules.items() if name != column}
    for role, noise in STAND_INS.items():
        if column in (names := data.behind(role)):
            others = [name for name in names if name != column]
            changes[role] = others or noise
    return replace(config, data=replace(data, **changes))
