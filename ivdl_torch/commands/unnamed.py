"""Columns that the config gives no role, though they look like strata or clusters."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.commands.config import Data
from ivdl_torch.commands.source import Source, is_large
from ivdl_torch.errors import InputError
from ivdl_torch.files.opening import can_stream
from ivdl_torch.files.reading import column_names, read_pieces, read_table
from ivdl_torch.files.tables import fold
from ivdl_torch.groupwise import demeaned, nestedness
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.study.warnings.timing import t_statistic

MOST_ROWS, MOST_COLUMNS, MOST_NAMED = 20_000, 100, 3  # More rows or columns take longer to read.
LEAST_EVIDENCE = 12  # A column of two values gets there by chance once in 50,000 times.
MOST_ONE_SIDED = 0.1  # A value of so many rows, all in one arm, is a record of the draw itself.
CLEAR_TREND = 3  # Standard errors, on each side.
SAME = 0.9  # Of the pairs of rows that agree in a column, for the instrument to follow from it.


def about_unnamed(source: Source, fitted: Fitted) -> list[str]:
    fitted = next(iter(fitted.by_outcome.values()))
    data, schema = source.data, fitted.schema
    is_drawn = not (schema.cutoff or schema.fixed_effects)
    if not is_drawn or not data.path or data.frequency_weight or is_large(data):
        return []
    found: list[str] = []
    # No fault in a column that is not used may cost the user a finished fit.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        table, places = _unnamed(data), next(source.whole().rows_used()).index
        scores, instruments = fitted.parts[0].scored.scores, fitted.parts[0].scored.instruments
        places = pd.Index(scores["origin"]).sort_values() if "origin" in scores else places
        rows = scores.loc[: np.sum(places < len(table)) - 1].query("weight > 0")
        found += about_hidden_cutoff(
            table.iloc[places[rows.index]], rows, fitted.parts[0], data.behind("instrument")
        )
        table = table.drop(columns=_also_read(data), errors="ignore")
        for way in filter(rows.__contains__, ("cluster", "second_cluster")):
            rows = rows.drop_duplicates(way)
        table = table.iloc[places[rows.index]]
        if instruments is not None:
            table = without_recodings(table, instruments.loc[rows.index])
        if names := suspects(table, rows)[:MOST_NAMED]:
            found.append(about_suspects(names))
    return found


def about_suspects(names: list[str]) -> Caution:
    return Caution(
        "unnamed_column",
        f"The instrument goes with {' or '.join(map(repr, names))}, which the config gives no "
        "role. That is harmless if it was measured after the draw. If it set the odds, the "
        "estimates are biased, and if its rows shared one draw, the intervals are too narrow.",
        "Give it its role: strata if it set the odds, and cluster if its rows shared a draw.",
        names,
    )


def about_hidden_cutoff(
    table: pd.DataFrame, scores: pd.DataFrame, fitted: Fitted, ruled: list[str]
) -> list[Caution]:
    """A number that decides the instrument. That is sound if it is random, as a draft number is.

    It is not if what the effect leaves of the outcome follows it on each side. A column that only
    numbers the rows is no score, unless the instrument is ``ruled`` by it.
    """
    if fitted.schema.instruments:
        return []
    z, late = scores["instrument"].to_numpy(bool), fitted.totals.late().value
    left = (
        scores["outcome"] - scores["outcome_0"] - late * (scores["treatment"] - scores["uptake_0"])
    )
    unit = pd.factorize(scores["cluster"])[0] if "cluster" in scores else np.arange(len(z))
    for name, column in table.items():
        values = pd.to_numeric(column.astype(str).str.replace(",", "."), "coerce").to_numpy(float)
        below, above = sorted((values[z], values[~z]), key=np.min)
        is_id = name not in ruled and len({*values}) == len(values) and not (values % 1).any()
        trends = (
            t_statistic(values[side], left[side] - left[side].mean(), unit[side])
            for side in (z, ~z)
        )
        if below.max() < above.min() and not is_id and min(trends) > CLEAR_TREND:
            finding = (
                f"The instrument only says on which side of one value {name!r} lies, and the "
                "outcome follows that column on each side too. That is a regression "
                "discontinuity, and comparing the whole sides biases every estimate."
            )
            remedy = f"Give {name!r} as running, with its cutoff, in place of the instrument."
            return [Caution("hidden_cutoff", finding, remedy, [str(name)])]
    return []


def _also_read(data: Data) -> list[str]:
    """Named columns that may be a score: the instrument's own under a rule, and the clusters."""
    return data.behind("instrument") * isinstance(data.instrument, dict) + data.clusters


def without_recodings(table: pd.DataFrame, instruments: pd.DataFrame) -> pd.DataFrame:
    """A judge's name or rate says what the instrument does, and is no stratum."""
    keys = [pd.factorize(column)[0] for _, column in instruments.items()]

    def is_recoding(column: pd.Series) -> bool:
        values = pd.factorize(column)[0]
        return any(nestedness(values, key) > SAME for key in keys)

    return table[[name for name, column in table.items() if not is_recoding(column)]]


def suspects(table: pd.DataFrame, scores: pd.DataFrame) -> list[str]:
    """The columns whose rows agree in the instrument beyond chance, the clearest first.

    A column from after the treatment does that too. But its link mostly goes among rows of the same
    treatment, and its rows agree better still in who took that unexpectedly.
    """
    stratum = np.asarray(scores.get("stratum", 0 * scores.index))
    side, taken = scores["instrument"].to_numpy(int), scores["treatment"].to_numpy(float)
    treated = (taken > taken.mean()).astype(int)
    luck = (side - scores["propensity"].to_numpy()) * np.asarray(scores.get("tilt", 1))
    if agreement(luck, 0 * side) > LEAST_EVIDENCE:  # The rows are no fair sample.
        return []
    lucks = [demeaned(luck, groups) for groups in (stratum, 2 * stratum + treated)]
    choice, found = demeaned(treated, 2 * stratum + side), {}
    for name, column in table.items():
        values = pd.factorize(column, use_na_sentinel=False)[0]
        sizes, winners = np.bincount(values), np.bincount(values, side)
        if sizes[winners % sizes == 0].max(initial=0) > MOST_ONE_SIDED * len(side):
            continue
        cells = pd.factorize(stratum + 1j * values)[0]
        evidence = min(agreement(each, cells) for each in lucks)
        whole, direct = (np.bincount(cells, each) for each in lucks)
        is_direct = whole @ direct > whole @ whole / 2
        if evidence > LEAST_EVIDENCE and (is_direct or evidence > agreement(choice, cells)):
            found[str(name)] = evidence
    return sorted(found, key=lambda name: -found[name])


def agreement(values: np.ndarray, cells: np.ndarray) -> float:
    """The z statistic of the products of centred values, over all pairs that share a cell."""
    first, second, fourth = (np.bincount(cells, values**power) for power in (1, 2, 4))
    return float((first**2 - second).sum() / np.sqrt(2 * (second**2 - fourth).sum() + 1))


def _unnamed(data: Data) -> pd.DataFrame:
    """Their first rows as they stand, without any column that the reader refuses."""
    path, options = str(data.path), data.file_options
    named = set(map(fold, replace(data, keep_rows=None, categorical=None).columns()))
    named -= set(map(fold, _also_read(data)))
    every = column_names(path, columns=list(data.columns()), **options)
    names = [name for name in every if name and fold(name) not in named][:MOST_COLUMNS]
    streams = bool(names) and can_stream(Path(path))
    while names:
        options |= {"columns": names, "verbatim": names}
        try:
            if streams:
                return next(read_pieces(path, rows=MOST_ROWS, **options))
            return read_table(path, **options).head(MOST_ROWS)
        except InputError as error:
            others = [name for name in names if repr(name) not in str(error)]
            names = others if others != names else []
    return pd.DataFrame()
