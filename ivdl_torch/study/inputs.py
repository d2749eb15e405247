"""Turns arrays, tensors and frames into pandas objects, and their cells into numbers."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.errors import InputError
from ivdl_torch.files.dates import without_utc

MISSING_WORDS = ("", ".", "na", "n/a", "nan", "null")
ROLE_WORDS = {"second_cluster": "second cluster", "running": "running variable"}
ROLE_WORDS |= {"absorbed": "absorbed column", "event": "event indicator"}
DAY = pd.Timedelta(days=1)


class Subject(str):
    """How a message refers to a ``column``."""

    column: str | None = None


def column_of(subject: str) -> str | None:
    return subject.column if isinstance(subject, Subject) else None


def describe(role: str, name: object) -> str:
    """How messages refer to an input: ``The outcome 'wage'``, or ``The outcome`` if unnamed."""
    subject = f"The {ROLE_WORDS.get(role, role)}"
    described = Subject(subject if name is None or name == role else f"{subject} {name!r}")
    described.column = None if name is None else str(name)
    return described


def quote(value: object) -> str:
    """A cell as a message shows it."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 40 else f"{text[:37]}..."


def as_table(data: Any, subject: str) -> pd.DataFrame:
    """Any vector or table as a frame, without a copy where that can be avoided."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.float() if data.is_floating_point() and data.itemsize < 4 else data).numpy()
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif hasattr(data, "toarray"):
        data = data.toarray()
    if isinstance(data, str | bytes) or not hasattr(data, "__len__"):
        raise InputError(
            f"{subject} must hold the values of every row, not {quote(data)}.",
            column=column_of(subject),
        )
    if isinstance(data, np.ndarray) and not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    is_nested = isinstance(data, list | tuple) and data and types.is_list_like(data[0])
    if is_nested and len({len(row) if types.is_list_like(row) else -1 for row in data}) > 1:
        raise InputError(f"{subject} has rows of different lengths.", column=column_of(subject))
    try:
        return pd.DataFrame(data, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{subject} must be a vector or a table: {error}", column=column_of(subject)
        ) from None


def as_frame(data: Any, subject: str, prefix: str = "x") -> pd.DataFrame:
    """A table whose columns have distinct text names. ``attrs["numbered"]`` marks made-up ones."""
    table = as_table(data, subject).copy(deep=False)
    numbered = table.attrs.get("numbered", False) and all(
        name == f"{prefix}{place}" for place, name in enumerate(table.columns)
    )
    if not isinstance(data, pd.DataFrame) and list(table.columns) == list(range(table.shape[1])):
        table.columns, numbered = [f"{prefix}{place}" for place in table.columns], True
    table.columns = [str(name) for name in table.columns]
    table.attrs = {"numbered": True} if numbered else {}
    return table


def as_series(data: Any, role: str) -> pd.Series:
    """A vector or a one-column table as a series. It keeps only a name that the user gave."""
    table = as_table(data, f"The {role}")
    if table.shape[1] != 1 and table.shape != (0, 0):
        raise InputError(f"The {role} must be one column, but its shape is {table.shape}.")
    series = table.iloc[:, 0] if table.shape[1] else pd.Series(dtype=float)
    series.name = series.name if isinstance(series.name, str) else None
    return series


def distinct(series: pd.Series, subject: str) -> tuple[np.ndarray, pd.Series]:
    """Each row's place among the distinct values (-1 where missing), and those values."""
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{subject} holds lists or other objects, not single values.", column=column_of(subject)
        ) from None
    return codes, pd.Series(np.asarray(values, dtype=object), dtype=object)


def as_text(values: pd.Series) -> pd.Series:
    """Values as text without stray spaces, so that ``1``, ``1.0`` and ``" 1"`` are all ``"1"``."""

    def spell(value: object) -> str:
        if isinstance(value, float | np.floating) and float(value).is_integer():
            return str(int(value))
        # Badly decoded text cannot be hashed or saved as it is.
        raw = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
        return raw.decode(errors="backslashreplace").strip()

    return pd.Series([spell(value) for value in values], dtype=object)


def is_blank(series: pd.Series, subject: str) -> np.ndarray:
    """Which rows are missing, infinite or empty text."""
    if types.is_numeric_dtype(series.dtype):
        return ~np.isfinite(as_numbers(series, subject))
    codes, values = distinct(series, subject)
    return np.append(as_text(values).isin(["", "inf", "-inf"]), True)[codes]


def as_numbers(series: pd.Series, subject: str, advice: str = "") -> np.ndarray:
    """A column as floats, with NaN where it is missing. A cell that is no number is an error."""
    if isinstance(series.dtype, np.dtype) and series.dtype in (np.float32, np.float64):
        return series.to_numpy()
    if types.is_numeric_dtype(series.dtype) and not types.is_complex_dtype(series.dtype):
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    codes, values = distinct(series, subject)
    text = as_text(values).map(str.casefold).astype(object)
    numbers = pd.to_numeric(text.where(text != "true", "1").where(text != "false", "0"), "coerce")
    stray = (numbers.isna() & ~text.isin(MISSING_WORDS)).to_numpy()
    refuse_cells(codes, values, stray, subject, "numbers", advice)
    return np.append(numbers.to_numpy(dtype=np.float64), np.nan)[codes]


def as_days(series: pd.Series, subject: str) -> np.ndarray:
    """Dates as days since 1970 in UTC, with NaN where they are missing."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype) and series.dtype.kind == "M":
        moments = series.to_numpy(dtype="datetime64[ms]")
        return (moments - np.datetime64(0, "ms")) / np.timedelta64(1, "D")
    codes, values = distinct(series, subject)
    text = as_text(values)
    # Without the dash, the number 2020 would pass for a date.
    dashed = without_utc(text.astype(object)).where(
        text.map(lambda cell: "-" in cell[1:]).astype(bool)
    )
    dates = pd.to_datetime(dashed, format="ISO8601", errors="coerce", utc=True)
    stray = (dates.isna() & ~text.map(str.casefold).isin(MISSING_WORDS)).to_numpy()
    refuse_cells(codes, values, stray, subject, "dates such as 2024-12-31", "")
    return np.append(as_days(dates, subject), np.nan)[codes]


def as_durations(series: pd.Series, subject: str) -> np.ndarray:
    """Lengths of time in days, with NaN where they are missing."""
    if series.isna().all():
        return np.full(len(series), np.nan)
    if types.infer_dtype(series) not in ("timedelta", "timedelta64"):
        raise InputError(
            f"{subject} should hold lengths of time, but its type is {series.dtype}.",
            column=column_of(subject),
        )
    return (pd.to_timedelta(series) / DAY).to_numpy(dtype=np.float64, na_value=np.nan)


def refuse_cells(
    codes: np.ndarray, values: pd.Series, stray: np.ndarray, subject: str, wanted: str, advice: str
) -> None:
    if stray.any():
        rows = np.flatnonzero(np.append(stray, False)[codes])
        examples = ", ".join(quote(value) for value in values[stray][:3])
        raise InputError(
            f"{subject} should hold {wanted}, but has {examples} in {count_rows(len(rows))} (first "
            f"at position {rows[0]}). Correct such cells or make them missing.{advice}",
            column=column_of(subject),
        )


def count_rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
