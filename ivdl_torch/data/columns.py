"""How one covariate becomes features, and the tally from which that is learnt."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.data import inputs
from ivdl_torch.data.inputs import count_rows, describe, quote
from ivdl_torch.errors import InputError

MOST_LEVELS = 100  # With a feature of their own; the others share one.
LEAST_LEVEL_ROWS = 5
MOST_REMEMBERED = 1000  # Pooled levels that are still told from unseen ones.
MOST_COUNTED = 20_000
LARGEST_FEATURE = 1e30  # Keeps the cast to float32 finite.

AS_CATEGORY = (
    " If the values are codes, give the column pandas' category type, or list it under "
    "categorical in a config. read_table reads thousands separators, currency and percent signs."
)
LOOKS_NUMERIC = re.compile(r"[-+(]?[$€£¥]? ?-?[\d.,' ]*\d\.?(e[-+]?\d+)? ?[%$€£)]?")
LOOKS_LIKE_CODE = re.compile(r"0\d+")
LOOKS_LIKE_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d:.*)?")
NAMED_LIKE_ID = re.compile(r"(^|[\W_])(id|ID|Id)$|[a-z](ID|Id)$")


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

    def read(self, series: pd.Series, subject: str, notes: list[str] | None) -> np.ndarray:
        values = read_numbers(series, self.kind, subject)
        if notes is not None:
            span = self.high - self.low
            low, high = np.float64(self.low - span), np.float64(self.high + span)
            if span and (far := np.count_nonzero((values < low) | (values > high))):
                unit = "" if self.kind == "number" else " days"
                notes.append(
                    f"{subject} is far outside its training range ({self.low:.6g} to "
                    f"{self.high:.6g}{unit}) in {count_rows(int(far))}. The data say little "
                    "about effects there; check the column's units."
                )
        return values

    def write(self, values: np.ndarray, out: np.ndarray) -> None:
        """Fill ``out``, which is (features, rows) and zero."""
        with np.errstate(over="ignore"):
            scaled = np.subtract(values, self.center, dtype=np.float64) / self.scale
        missing = np.isnan(scaled)
        if self.low < self.high:
            scaled[missing] = 0
            out[0] = scaled.clip(-LARGEST_FEATURE, LARGEST_FEATURE, out=scaled)
        if self.has_missing:
            out[-1] = missing


@dataclass(frozen=True)
class CategoryColumn:
    """A category: a 0/1 feature per common level, one for all the rare ones, and one for gaps.

    ``rare`` lists the pooled levels, or is ``None`` if they are too many to keep.
    """

    name: str
    kind: str
    has_missing: bool
    levels: list[str]
    rare: list[str] | None

    @property
    def features(self) -> list[tuple[str, float, float]]:
        """Name, centre and scale of each feature."""
        names = [f"{self.name}={level}" for level in self.levels]
        names += [f"{self.name} is rare"] * self._pools
        names += [f"{self.name} is missing"] * self.has_missing
        return [(name, 0.0, 1.0) for name in names]

    @property
    def _pools(self) -> bool:
        return bool(self.levels) and self.rare != []

    def read(self, series: pd.Series, subject: str, notes: list[str] | None) -> np.ndarray:
        """The feature that is 1 in each row, or -1 for none."""
        codes, values = inputs.distinct(series, subject)
        keys = [text.casefold() for text in inputs.as_text(values)]
        missing = len(self.levels) + self._pools if self.has_missing else -1
        other = len(self.levels) if self._pools else -1
        places = {level.casefold(): place for place, level in enumerate(self.levels)}
        places[""] = missing
        if notes is not None and self.levels and self.rare is not None:
            seen = {*places, *(level.casefold() for level in self.rare)}
            if unseen := [place for place, key in enumerate(keys) if key not in seen]:
                notes.append(
                    f"{subject} has levels that training never saw, such as "
                    f"{', '.join(quote(values[place]) for place in unseen[:3])}, in "
                    f"{count_rows(int(np.isin(codes, unseen).sum()))}. They count as "
                    f"{'rare levels' if self._pools else 'none of the known levels'}; check "
                    "their spelling."
                )
        return np.array([*(places.get(key, other) for key in keys), missing], np.int16)[codes]

    def write(self, values: np.ndarray, out: np.ndarray) -> None:
        """Fill ``out``, which is (features, rows) and zero."""
        rows = np.flatnonzero(values >= 0)
        out[values[rows], rows] = 1


Column = NumberColumn | CategoryColumn


def read_numbers(series: pd.Series, kind: str, subject: str) -> np.ndarray:
    if kind != "number":
        return (inputs.as_days if kind == "date" else inputs.as_durations)(series, subject)
    values = inputs.as_numbers(series, subject, AS_CATEGORY)
    if infinite := np.count_nonzero(np.isinf(values)):
        raise InputError(
            f"{subject} is infinite in {count_rows(int(infinite))}. Make such cells missing (NaN)."
        )
    return values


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
    step = len(values) // MOST_COUNTED + 1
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


class ColumnTally:
    """What one pass over the pieces shows of a column, in bounded memory."""

    def __init__(self, name: str, role: str) -> None:
        self.name, self.subject = name, describe(role, name)
        self.kind: str | None = None
        self.n_rows = self.n_missing = 0
        self.low, self.high = np.inf, -np.inf
        self.counts: Counter[str] = Counter()

    def add(self, series: pd.Series) -> None:
        self.kind = self.kind or kind_of(series, self.subject)
        self.n_rows += len(series)
        if self.kind is None:
            self.n_missing += len(series)
        elif self.kind == "category":
            self._add_levels(series)
        else:
            # Several passes over a strided column cost more than one copy.
            values = read_numbers(series.copy(), self.kind, self.subject)
            self.n_missing += int(np.count_nonzero(np.isnan(values)))
            self.low = float(np.fmin(self.low, np.fmin.reduce(values), dtype=np.float64))
            self.high = float(np.fmax(self.high, np.fmax.reduce(values), dtype=np.float64))

    def _add_levels(self, series: pd.Series) -> None:
        codes, values = inputs.distinct(series, self.subject)
        counts = np.bincount(codes + 1, minlength=len(values) + 1)
        common = np.argsort(-counts[1:], kind="stable")[:MOST_COUNTED]
        for text, count in zip(inputs.as_text(values[common]), counts[1:][common], strict=True):
            self.counts[text] += int(count)
        self.n_missing += int(counts[0]) + self.counts.pop("", 0)
        if len(self.counts) > 2 * MOST_COUNTED:
            self.counts = Counter(dict(self.counts.most_common(MOST_COUNTED)))

    def column(self, sample: pd.Series, notes: list[str]) -> Column:
        """The encoding, given a random sample of the rows. Warnings are added to ``notes``."""
        if self.n_missing == self.n_rows:
            notes.append(f"{self.subject} is missing in every row, so it is ignored.")
            return CategoryColumn(self.name, "category", False, [], None)
        return self._category(notes) if self.kind == "category" else self._number(sample, notes)

    def _number(self, sample: pd.Series, notes: list[str]) -> NumberColumn:
        assert self.kind is not None
        if max(-self.low, self.high) > 1e300:
            raise InputError(f"{self.subject} has values beyond 1e300. Make them missing (NaN).")
        values = read_numbers(sample, self.kind, self.subject).astype(np.float64)
        values = values[~np.isnan(values)]
        n_distinct = len(np.unique(values))
        counts_rows = self.high - self.low < 2 * self.n_rows or NAMED_LIKE_ID.search(self.name)
        is_whole = self.kind == "number" and (values == values.round()).all()
        if n_distinct == len(sample) and is_whole and counts_rows:
            notes.append(
                f"{self.subject} looks like a row identifier: each row has its own whole number. "
                "If it is one, leave it out."
            )
        if n_distinct < 2:  # The extremes stand in for values too rare to be in the sample.
            values = np.append(values, [self.low, self.high])
        lower, center, upper = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
        scale = (upper - lower) / 1.349  # The standard deviation, for normal data.
        if scale == 0 or n_distinct <= 2:
            gaps = np.abs(values[values != center] - center)
            scale = np.median(gaps) if len(gaps) else 1.0
        spread = self.low, self.high, float(center), float(scale)
        return NumberColumn(self.name, self.kind, self.n_missing > 0, *spread)

    def _category(self, notes: list[str]) -> CategoryColumn:
        spelling: dict[str, str] = {}
        totals: Counter[str] = Counter()
        for text, count in sorted(self.counts.items(), key=lambda item: (-item[1], item[0])):
            totals[spelling.setdefault(text.casefold(), text)] += count
        ranked = sorted(totals, key=lambda level: (-totals[level], level))
        levels = [level for level in ranked[:MOST_LEVELS] if totals[level] >= LEAST_LEVEL_ROWS]
        rare = ranked[len(levels) :]
        pooled = 1 - sum(totals[level] for level in levels) / (self.n_rows - self.n_missing)
        if not levels:
            notes.append(
                f"{self.subject} looks like a row identifier: none of its values is in "
                f"{LEAST_LEVEL_ROWS} rows or more. Its values are ignored; leave it out."
            )
        elif pooled > 0.2:
            notes.append(
                f"{self.subject} has many rare levels, like an identifier: {pooled:.0%} of its "
                f"rows are pooled into one level, beside the {len(levels)} commonest. Group the "
                "levels yourself, or convert the column if it holds numbers or dates."
            )
        remembered = sorted(rare) if levels and len(rare) <= MOST_REMEMBERED else None
        return CategoryColumn(self.name, "category", self.n_missing > 0, sorted(levels), remembered)
