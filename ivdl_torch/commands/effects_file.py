"""The file of effects that both commands write, one piece at a time."""

from collections.abc import Iterable
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv, parquet

from ivdl_torch.commands.rules import logarithm
from ivdl_torch.errors import InputError
from ivdl_torch.estimator import IVDL
from ivdl_torch.estimator.new_rows import effect_and_interval
from ivdl_torch.files.identifiers import is_exact, spell_exactly

FORMULA = r"^([\t\r\n]|\s*[=+\-@＝＋－＠])"
NUMBER = r"^[+-]?[0-9]+(\.[0-9]*)?$"


def effect_columns(
    model: IVDL,
    rows: pd.DataFrame,
    label: str | None,
    alpha: float = 0.05,
    cost: Any = None,
    dose: str | None = None,
) -> dict[str, Any]:
    """The id, the effect and its interval, for each row.

    A curve adds the best dose at a ``cost`` for each unit, and a ``dose`` column its outcome.
    """
    ids = {} if label is None else {label: rows[label]}
    covariates = rows[model.schema_.covariates.columns]
    effect, lower, upper = effect_and_interval(model.fitted_, covariates, alpha, model.trainer)
    columns = by_arm(model, effect=effect, lower=lower, upper=upper)
    columns |= dose_columns(model, rows, cost, dose)
    if label in columns:
        raise InputError(f"The id column cannot be named {label!r}: the effects use that name.")
    return ids | columns


def dose_columns(model: IVDL, rows: pd.DataFrame, cost: Any, dose: str | None) -> dict[str, Any]:
    """The cost, and whether the dose is in logarithms, are as in training unless given."""
    covariates, how, columns = rows[model.schema_.covariates.columns], model.reading_ or {}, {}
    cost, is_log = how.get("cost", 0) if cost is None else cost, how.get("log_dose")
    for name in model.outcomes_:
        own, ending = model.for_outcome(name), f"_{name}" * bool(model.fitted_.outcomes)
        if model.schema_.may_bend:
            best = own.recommend(covariates, rows[cost] if isinstance(cost, str) else cost)
            columns[f"best_{'log_' * bool(is_log)}dose{ending}"] = best
        if dose is not None:
            doses = logarithm(rows[dose], "dose") if is_log else rows[dose]
            columns[f"expected_outcome{ending}"] = own.expected_outcome(covariates, doses)
    return columns


def by_arm(model: IVDL, **columns: np.ndarray) -> dict[str, np.ndarray]:
    """Each column becomes one for every outcome and arm, such as ``effect_small``."""
    outcomes = [f"_{name}" for name in model.outcomes_] if model.fitted_.outcomes else [""]
    arms = [f"_{arm}" for arm in model.schema_.arms[1:]] or [""]
    endings = [outcome + arm for outcome in outcomes for arm in arms]
    return {
        name + ending: np.ascontiguousarray(values.reshape(len(values), len(endings))[:, place])
        for place, ending in enumerate(endings)
        for name, values in columns.items()
    }


def write_effects(pieces: Iterable[dict[str, Any]], path: Path) -> int:
    """Write pieces of columns as one table, and return its number of rows."""
    name, n_rows, writer = path.name.lower(), 0, None
    with ExitStack() as stack:
        compression = "gzip" if name.endswith(".gz") else None
        file = stack.enter_context(pa.output_stream(path, compression=compression))
        for columns in pieces:
            table = pa.table({key: _plain(values) for key, values in columns.items()})
            table = table if name.endswith(".parquet") else _without_formulas(table)
            if writer is None:
                schema = table.schema
                writer = stack.enter_context(_writer(file, name, schema))
            writer.write_table(
                pa.table(list(map(_as_type, table.columns, schema.types)), schema=schema)
            )
            n_rows += len(table)
    return n_rows


def _writer(file: Any, name: str, schema: pa.Schema) -> Any:
    if name.endswith(".parquet"):
        # Effects hardly repeat, so a dictionary of them would only cost time.
        repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
        return parquet.ParquetWriter(file, schema, use_dictionary=repeating)
    options = csv.WriteOptions(delimiter="\t" if name.endswith(".tsv") else ",")
    return csv.CSVWriter(file, schema, write_options=options)


def _plain(values: pd.Series | np.ndarray) -> pa.Array:
    """A column whose type does not depend on which piece it is from."""
    if values.dtype.kind in "biufM":
        return pa.array(values)
    first = next((value for value in values if value is not None), None)
    if isinstance(first, Decimal):
        return pa.array(values, pa.decimal128(38, -int(first.as_tuple().exponent)))
    if isinstance(first, UUID):
        raw = pa.array([value and value.bytes for value in values], pa.binary(16))
        return pa.ExtensionArray.from_storage(pa.uuid(), raw)
    return pa.array(values if isinstance(first, bytes) else values.astype("string"))


def _as_type(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    """A later piece in the type of the first. A piece with no ids at all shows no type."""
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), kind)
    return cells.cast(kind) if is_exact(kind) else _spelt(cells).cast(kind)


def _spelt(cells: pa.Array) -> pa.Array:
    return spell_exactly(cells) if is_exact(cells.type) else cells


def _without_formulas(table: pa.Table) -> pa.Table:
    texts, spelt = (pa.string(), pa.large_string()), map(_spelt, table.columns)
    columns = [_defused(column) if column.type in texts else column for column in spelt]
    return pa.table(columns, names=_defused(pa.array(table.column_names)).to_pylist())


def _defused(text: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run. A signed number is harmless."""
    runs = compute.and_not(
        *(compute.match_substring_regex(text, rule) for rule in (FORMULA, NUMBER))
    )
    return compute.if_else(runs, compute.utf8_replace_slice(text, 0, 0, "'"), text)
