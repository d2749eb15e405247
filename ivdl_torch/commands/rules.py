"""The config's rules on cells: ``keep_rows``, and roles given by ``value`` or ``above``."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.commands.config import MAIN_ROLES, RULED_ROLES, Data
from ivdl_torch.commands.entries import as_rule
from ivdl_torch.errors import InputError, IVDLWarning, suggestion
from ivdl_torch.files.value_labels import as_read
from ivdl_torch.study.inputs import (
    as_numbers,
    column_of,
    count_rows,
    describe,
    distinct,
    is_blank,
    quote,
)
from ivdl_torch.study.labels import Key, key_of
from ivdl_torch.study.layout import as_one_column

SHOWN_VALUES = 8


@dataclass(frozen=True)
class Survey:
    """What the rules meet in the whole table.

    ``treated_value`` is set if the treatment's rule picks one of just two labels, which are
    then kept.
    """

    left_out: int = 0
    treated_value: Any = None


def rules_of(data: Data) -> dict[str, tuple[str, dict[str, Any]]]:
    """The column and the rule under each key of the config that has one."""
    rules = {f"keep_rows.{name}": (name, as_rule(rule)) for name, rule in data.keep_rows.items()}
    for role in RULED_ROLES:
        if isinstance(rule := getattr(data, role), dict):
            rules[role] = (rule["column"], rule)
    return rules


def in_terms_of(reading: dict[str, Any], data: Data) -> Data:
    """The rules with their values as the table holds them: a rule may give a code or a label."""

    def spelt(column: str, rule: dict[str, Any]) -> dict[str, Any]:
        values = [as_read(value, reading.get(column, {})) for value in _wanted(rule)]
        return rule | {"value": values if values[1:] else values[0]} if values else rule

    filters = {name: spelt(name, as_rule(rule)) for name, rule in data.keep_rows.items()}
    roles: Any = {key: spelt(*entry) for key, entry in rules_of(data).items() if key in RULED_ROLES}
    return replace(data, keep_rows=filters, **roles)


def matches(series: pd.Series, rule: dict[str, Any], role: str) -> np.ndarray:
    """1 where a cell meets the rule, 0 where it does not, and NaN where it is missing."""
    subject = describe(role, series.name)
    if "missing" in rule:
        return 1.0 * (is_blank(series, subject) == rule["missing"])
    if "above" in rule:
        met = as_numbers(series, subject) > rule["above"]
    else:
        codes, values = distinct(series, subject)
        wanted = {_meaning(value, series) for value in _wanted(rule)}
        met = np.array([*(_meaning(value, series) in wanted for value in values), False])[codes]
    return np.where(is_blank(series, subject), np.nan, met)


def logarithm(series: pd.Series, role: str) -> np.ndarray:
    subject = describe(role, series.name)
    values = as_numbers(series, subject).astype(float)
    if wrong := int((values <= 0).sum()):
        raise InputError(
            f"{subject} is 0 or less in {count_rows(wrong)}, which has no logarithm. Use it as it "
            "is, or list codes under missing_values. Leaving such rows out with keep_rows biases "
            "the result if the treatment changes who has one.",
            column=column_of(subject),
        )
    return np.log(values)


def kept_rows(frame: pd.DataFrame, data: Data, but: Collection[str] = ()) -> pd.DataFrame:
    """The rows that meet every rule of ``keep_rows``, ``but`` those on some columns."""
    for column, wanted in data.keep_rows.items():
        if column not in but:
            frame = frame[matches(frame[column], as_rule(wanted), "keep_rows column") == 1]
    return frame


def clusters_of(frame: pd.DataFrame, data: Data) -> pd.DataFrame:
    """A column for each way of clustering."""
    if isinstance(data.cluster, dict):
        return as_one_column(frame[data.clusters], "cluster").to_frame()
    return frame[data.clusters]


def columns_to_survey(data: Data) -> list[str]:
    return list(dict.fromkeys(column for column, _ in _surveyed(data).values()))


def survey(frames: Iterable[pd.DataFrame], data: Data) -> Survey:
    """Count the rows left out, and refuse a rule whose value is nowhere in its column."""
    rules = _surveyed(data)
    unseen = {key: _wanted(rule) for key, (_, rule) in rules.items()}
    examples: dict[str, dict[Key, Any]] = {key: {} for key in rules}
    n_read = n_kept = 0
    for frame in frames:
        kept = kept_rows(frame, data)
        n_read, n_kept = n_read + len(frame), n_kept + len(kept)
        for key, (column, _) in rules.items():
            if not _wanted(rules[key][1]):
                continue
            series = (kept if key in MAIN_ROLES else frame)[column]
            values = distinct(series[~is_blank(series, column)], column)[1]
            found = {_meaning(value, series): value for value in values}
            unseen[key] = [value for value in unseen[key] if _meaning(value, series) not in found]
            examples[key] = dict(list((examples[key] | found).items())[: SHOWN_VALUES + 1])
    for key, (column, _) in rules.items():
        if unseen[key] and (n_kept or key not in MAIN_ROLES):
            raise InputError(
                f"data.{key} asks for {quote(unseen[key][0])}, which is not in the column "
                f"{column!r}. It holds {_listing(examples[key])}."
                f"{suggestion(unseen[key][0], examples[key].values())}",
                column=column,
            )
    if n_read and not n_kept:
        raise InputError(f"data.keep_rows leaves none of the {n_read:,} rows.")
    for role in MAIN_ROLES:
        if role in rules and len(examples[role]) > len(wanted := _wanted(rules[role][1])) + 1:
            message = Caution(
                "unclear_values",
                f"{describe(role, rules[role][0])} holds {_listing(examples[role])}. Everything "
                f"but {', '.join(map(quote, wanted))} counts as 0.",
                "If some of these should not be in the study, leave them out with keep_rows or "
                "missing_values.",
                [rules[role][0]],
            )
            warnings.warn(message, IVDLWarning, stacklevel=1)
    return Survey(n_read - n_kept, _treated_label(examples.get("treatment", {}), data))


def _surveyed(data: Data) -> dict[str, tuple[str, dict[str, Any]]]:
    """The rules that need a look at the whole table."""
    found = rules_of(data).items()
    return {key: entry for key, entry in found if key not in MAIN_ROLES or "value" in entry[1]}


def _treated_label(labels: dict[Key, Any], data: Data) -> Any:
    if len(labels) != 2:
        return None
    pair = pd.Series(list(labels.values()))
    treated = pair[matches(pair, data.treatment, "treatment") == 1].tolist()
    return treated[0] if len(treated) == 1 and isinstance(treated[0], str | int | float) else None


def _wanted(rule: dict[str, Any]) -> list[Any]:
    value = rule.get("value", [])
    return value if isinstance(value, list) else [value]


def _meaning(value: Any, series: pd.Series) -> Key:
    """What cells of this column are compared by: not type, letter case or stray spaces."""
    if series.dtype.kind == "M":
        return str(value).removesuffix(" 00:00:00")
    key = key_of(value)
    if isinstance(key, float):
        if abs(key) >= 2**53:  # Long ids differ in digits that a float does not hold.
            return str(value).strip()
        return float(np.float32(key)) if series.dtype == np.float32 else key
    return {"yes": 1.0, "no": 0.0}.get(key, key)


def _listing(examples: dict[Key, Any]) -> str:
    shown = ", ".join(map(quote, list(examples.values())[:SHOWN_VALUES]))
    return f"{shown} and more" if len(examples) > SHOWN_VALUES else shown or "no values"
