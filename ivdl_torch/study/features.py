"""How one covariate becomes features."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.errors import InputError
from ivdl_torch.study import inputs
from ivdl_torch.study.inputs import column_of, count_rows, quote

MOST_INSPECTED = 20_000  # Distinct values that decide a column's kind.
MOST_NUMBERED = 2**19  # Levels that a column keeps. Their numbers are exact in float32.
LARGE_SHARE = 0.2  # Of a column's rows, when pooled or alone in their level.
BLOCK_ROWS = 8192  # More would not fit the cache.
LARGEST_FEATURE = 1e12  # Keeps sums of squares finite in float32.

AS_CATEGORY = (
    " If the values are codes, give the column pandas' category type, or list it under "
    "categorical in a config. read_table reads thousands separators, currency and percent signs."
)
CONVERTERS: dict[str, Callable[[pd.Series, str], np.ndarray]] = {
    "number": partial(inputs.as_numbers, advice=AS_CATEGORY),
    "date": inputs.as_days,
    "duration": inputs.as_durations,
}
LOOKS_NUMERIC = re.compile(r"[-+(]?[$€£¥]? ?-?[\d.,' ]*\d\.?(e[-+]?\d+)? ?[%$€£)]?")
LOOKS_LIKE_CODE = re.compile(r"0\d+")
LOOKS_LIKE_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d:.*)?")


@dataclass(frozen=True)
class NumberColumn:
    """A number, date or duration: one scaled feature if it varies, and one marking gaps if any."""

    name: str
    kind: str
    has_missing: bool
    low: float
    high: float
    center: float
    scale: float

    @property
    def features(self) -> list[tuple[str, float, float]]:
        """Name, centre and scale of each feature."""
        value = [(self.name, self.center, self.scale)] if self.low < self.high else []
        return value + [(f"{self.name} is missing", 0.0, 1.0)] * self.has_missing

    def read(
        self, series: pd.Series, subject: str, notes: list[str] | None, numbered: bool = False
    ) -> np.ndarray:
        return CONVERTERS[self.kind](series, subject)

    def write(self, values: np.ndarray, out: np.ndarray) -> bool:
        """Fill ``out``, which is (features, rows) and zero. True if ``check`` has work to do."""
        values = values.astype(np.float64)
        is_strange = np.fmin.reduce(values) < self.low or np.fmax.reduce(values) > self.high
        missing = np.isnan(values)
        if self.low < self.high:
            with np.errstate(over="ignore"):
                values -= self.center
                values /= self.scale
            values[missing] = 0
            out[0] = values.clip(-LARGEST_FEATURE, LARGEST_FEATURE, out=values)
        if self.has_missing:
            out[-1] = missing
        return bool(is_strange)

    def check(self, values: np.ndarray, subject: str, notes: list[str]) -> None:
        """Refuse infinite values, and note those far beyond the training range."""
        values = values.astype(np.float64)
        refuse_infinite(values, subject)
        span = self.high - self.low
        if span and (far := np.sum((values < self.low - span) | (values > self.high + span))):
            unit = "" if self.kind == "number" else " days"
            notes.append(
                f"{subject} is far outside its training range ({self.low:.6g} to "
                f"{self.high:.6g}{unit}) in {count_rows(int(far))}. The data say little "
                "about effects there; check the column's units."
            )


@dataclass(frozen=True)
class CategoryColumn:
    """A category: a 0/1 feature per common level, one for all the rare ones, and one for gaps.

    ``rare`` lists the other levels, or is ``None`` if they were not kept. They are in
    ``pooled_share`` of the rows. If ``rare_numbered``, their feature can also tell them apart.
    """

    name: str
    kind: str
    has_missing: bool
    levels: list[str]
    rare: list[str] | None
    pooled_share: float = 0.0
    rare_numbered: bool = False

    @property
    def features(self) -> list[tuple[str, float, float]]:
        """Name, centre and scale of each feature."""
        names = [f"{self.name}={level}" for level in self.levels]
        names += [f"{self.name} is rare"] * self._pools
        names += [f"{self.name} is missing"] * self.has_missing
        return [(name, 0.0, 1.0) for name in names]

    @property
    def n_rare_values(self) -> int:
        """How many values above zero the "is rare" feature can take when levels are numbered."""
        return self._pools + len(self.rare or []) * self.rare_numbered

    @property
    def _pools(self) -> bool:
        return bool(self.levels if self.rare is None else self.rare)

    @cached_property
    def _codes(self) -> dict[str, int]:
        """The place of each level's feature. Rare levels count on from the last feature."""
        codes = {level.casefold(): code for code, level in enumerate(self.levels)}
        for code, level in enumerate(self.rare or [], len(self.features)):
            codes[level.casefold()] = code
        codes[""] = len(self.features) - 1 if self.has_missing else -1
        return codes

    def read(
        self, series: pd.Series, subject: str, notes: list[str] | None, numbered: bool = False
    ) -> np.ndarray:
        """The feature that is set in each row, or -1 for none.

        If ``numbered``, a rare level gives the number of features plus its place in ``rare``.
        """
        places, values = inputs.distinct(series, subject)
        keys = [text.casefold() for text in inputs.as_text(values)]
        if notes is not None and self.rare is not None:
            unseen = [place for place, key in enumerate(keys) if key not in self._codes]
            if unseen:
                is_full = len(self.levels) + len(self.rare) == MOST_NUMBERED
                notes.append(
                    f"{subject} has levels that training never saw{' or did not keep' * is_full}, "
                    f"such as {', '.join(quote(values[place]) for place in unseen[:3])}, in "
                    f"{count_rows(int(np.isin(places, unseen).sum()))}. They count as "
                    f"{'rare levels' if self._pools else 'none of the known levels'}; check "
                    "their spelling."
                )
        other = len(self.levels) if self._pools else -1
        codes = np.array([self._codes.get(key, other) for key in [*keys, ""]], np.int32)
        if not (numbered and self.rare_numbered):
            codes[codes >= len(self.features)] = other
        return codes[places]

    def write(self, values: np.ndarray, out: np.ndarray) -> bool:
        """Fill ``out``, which is (features, rows) and zero. ``read`` has checked the values."""
        rows = np.flatnonzero((values >= 0) & (values < len(out)))
        out[values[rows], rows] = 1
        if (is_numbered := values >= len(out)).any():
            out[len(self.levels), is_numbered] = 2 + values[is_numbered] - len(out)
        return False


Part = NumberColumn | CategoryColumn


def row_blocks(n_rows: int) -> list[slice]:
    """Rows that fit the cache: the columns of a row-major array are read far faster by blocks."""
    return [slice(start, start + BLOCK_ROWS) for start in range(0, n_rows, BLOCK_ROWS)]


def read_numbers(series: pd.Series, kind: str, subject: str) -> np.ndarray:
    values = CONVERTERS[kind](series, subject)
    refuse_infinite(values, subject)
    return values


def refuse_infinite(values: np.ndarray, subject: str) -> None:
    if infinite := np.count_nonzero(np.isinf(values)):
        raise InputError(
            f"{subject} is infinite in {count_rows(int(infinite))}. Make such cells missing (NaN).",
            column=column_of(subject),
        )


def kind_of(series: pd.Series, subject: str) -> str | None:
    """Number, date, duration or category; ``None`` if there is no value to tell by."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "category"
    if types.is_numeric_dtype(series.dtype):
        return "number" if series.iloc[:100].notna().any() or series.notna().any() else None
    inferred = types.infer_dtype(series)
    if inferred.startswith(("date", "period", "timedelta")):
        return "duration" if inferred.startswith("timedelta") else "date"
    codes, values = inputs.distinct(series, subject)
    step = len(values) // MOST_INSPECTED + 1
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1::step]
    cells = [text.casefold() for text in inputs.as_text(values[::step])]
    if not any(cells):
        return None
    present = counts[[cell not in inputs.MISSING_WORDS for cell in cells]].sum()

    def rows_like(pattern: re.Pattern[str]) -> int:
        return int(counts[[pattern.fullmatch(cell) is not None for cell in cells]].sum())

    # A majority decides, so that a stray word is reported and does not make a category.
    if 2 * rows_like(LOOKS_NUMERIC) > present and not rows_like(LOOKS_LIKE_CODE):
        return "number"
    return "date" if 2 * rows_like(LOOKS_LIKE_DATE) > present else "category"
