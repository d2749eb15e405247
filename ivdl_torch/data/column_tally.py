"""Learning each covariate's encoding, in one pass and in bounded memory."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from ivdl_torch.data import inputs
from ivdl_torch.data.columns import (
    CONVERTERS,
    MOST_COUNTED,
    CategoryColumn,
    Column,
    NumberColumn,
    kind_of,
    read_numbers,
    refuse_infinite,
    row_blocks,
)
from ivdl_torch.data.inputs import describe
from ivdl_torch.errors import InputError

MOST_LEVELS = 100  # With a feature of their own; the others share one.
LEAST_LEVEL_ROWS = 5
MOST_REMEMBERED = 1000  # Pooled levels that are still told from unseen ones.
NAMED_LIKE_ID = re.compile(r"(^|[\W_])(id|ID|Id)$|[a-z](ID|Id)$")


class ColumnTally:
    """What one pass over the pieces shows of a column, in bounded memory."""

    def __init__(self, name: str, role: str) -> None:
        self.name, self.subject = name, describe(role, name)
        self.kind: str | None = None
        self.n_rows = self.n_missing = 0
        self.low, self.high = np.inf, -np.inf
        self.counts: Counter[str] = Counter()

    def add(self, series: pd.Series) -> np.ndarray | None:
        """Count a piece's rows and levels. Its numbers are returned, to go to ``add_numbers``."""
        self.kind = self.kind or kind_of(series, self.subject)
        self.n_rows += len(series)
        if self.kind is None:
            self.n_missing += len(series)
        elif self.kind == "category":
            self._add_levels(series)
        else:
            return CONVERTERS[self.kind](series, self.subject)
        return None

    def add_numbers(self, values: np.ndarray) -> None:
        self.n_missing += int(np.count_nonzero(np.isnan(values)))
        # A NaN as the second argument, from a block of gaps alone, never wins.
        self.low = min(self.low, float(np.fmin.reduce(values)))
        self.high = max(self.high, float(np.fmax.reduce(values)))

    def _add_levels(self, series: pd.Series) -> None:
        codes, values = inputs.distinct(series, self.subject)
        counts = np.bincount(codes + 1, minlength=len(values) + 1)
        common = np.argsort(-counts[1:], kind="stable")[:MOST_COUNTED]
        for text, count in zip(inputs.as_text(values[common]), counts[1:][common], strict=True):
            if len(text) > inputs.LONGEST_CELL:
                raise InputError(
                    f"{self.subject} has a cell of {len(text):,} characters; the limit is "
                    f"{inputs.LONGEST_CELL:,}."
                )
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


def add_table(tallies: list[ColumnTally], table: pd.DataFrame) -> None:
    """Add a piece of the data to the tally of each of its columns."""
    numbers = {}
    for tally in tallies:
        if (values := tally.add(table[tally.name])) is not None:
            numbers[tally] = values
    for rows in row_blocks(len(table)):
        for tally, values in numbers.items():
            tally.add_numbers(np.ascontiguousarray(values[rows]))
    for tally, values in numbers.items():
        if tally.low == -np.inf or tally.high == np.inf:
            refuse_infinite(values, tally.subject)
