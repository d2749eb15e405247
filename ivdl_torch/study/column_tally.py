"""Learning each covariate's encoding, in one pass and in bounded memory."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.files.tables import LONGEST_CELL
from ivdl_torch.study import features, inputs
from ivdl_torch.study.features import MOST_NUMBERED, CategoryColumn, NumberColumn, Part
from ivdl_torch.study.inputs import column_of, count_rows, describe, quote

MOST_LEVELS = 100  # With a feature of their own; the others share one.
FEW_LEVELS = 12  # Up to here those features serve well, and levels need no vectors.
LEAST_LEVEL_ROWS = 5  # With fewer, a level's own feature would fit only noise.
LEAST_MEAN_ROWS = 2  # With fewer rows a level, and no common level, a column is an identifier.
MOST_COUNTED = 2 * MOST_NUMBERED  # The slack makes pruning infrequent.
NEVER = np.datetime64("9999-01-01").astype(int)  # In days.
STRAYS = (".", ",", ";")  # Not signs, which tell A+ from A.
NAMED_LIKE_ID = re.compile(r"(^|[\W_])(id|ID|Id)$|[a-z](ID|Id)$")
LOOKS_LIKE_LOCAL_DATE = re.compile(r"(\d\d?[-/]\w{1,3}[-/](\d\d){1,2}|\d{4}/\d\d?/\d\d?)( .*)?")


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
        self.kind = self.kind or features.kind_of(series, self.subject)
        self.n_rows += len(series)
        if self.kind is None:
            self.n_missing += len(series)
        elif self.kind == "category":
            self._add_levels(series)
        else:
            return features.CONVERTERS[self.kind](series, self.subject)
        return None

    def add_numbers(self, values: np.ndarray) -> None:
        self.n_missing += int(np.count_nonzero(np.isnan(values)))
        # A NaN as the second argument, from a block of gaps alone, never wins.
        self.low = min(self.low, float(np.fmin.reduce(values)))
        self.high = max(self.high, float(np.fmax.reduce(values)))

    def merge(self, later: "ColumnTally") -> None:
        if self.kind and later.kind and self.kind != later.kind:
            raise InputError(f"{self.subject} is a {self.kind}, and later a {later.kind}.")
        self.kind = self.kind or later.kind
        self.n_rows, self.n_missing = self.n_rows + later.n_rows, self.n_missing + later.n_missing
        self.low, self.high = min(self.low, later.low), max(self.high, later.high)
        self.counts.update(later.counts)
        self._prune()

    def _add_levels(self, series: pd.Series) -> None:
        codes, values = inputs.distinct(series, self.subject)
        counts = np.bincount(codes + 1, minlength=len(values) + 1)
        common = np.argsort(-counts[1:], kind="stable")[:MOST_COUNTED]
        texts = inputs.as_text(values[common]).tolist()
        for text, count in zip(texts, counts[1:][common].tolist(), strict=True):
            if len(text) > LONGEST_CELL:
                raise InputError(
                    f"{self.subject} has a cell of {len(text):,} characters; the limit is "
                    f"{LONGEST_CELL:,}.",
                    column=column_of(self.subject),
                )
            self.counts[text] += count
        self.n_missing += int(counts[0]) + self.counts.pop("", 0)
        self._prune()

    def _prune(self) -> None:
        if len(self.counts) > MOST_COUNTED:
            totals = merge_spellings(self.counts.most_common())
            self.counts = Counter(dict(totals.most_common()[:MOST_NUMBERED]))

    def column(self, sample: pd.Series, notes: list[str]) -> Part:
        """The encoding, given a random sample of the rows. Warnings are added to ``notes``."""
        if self.n_missing == self.n_rows:
            notes.append(self._odd("is missing in every row, so it is ignored.", "Leave it out."))
            return CategoryColumn(self.name, "category", False, [], None)
        return self._category(notes) if self.kind == "category" else self._number(sample, notes)

    def _number(self, sample: pd.Series, notes: list[str]) -> NumberColumn:
        assert self.kind is not None
        if max(-self.low, self.high) > 1e300:
            raise InputError(
                f"{self.subject} has values beyond 1e300. Make them missing (NaN).",
                column=column_of(self.subject),
            )
        values = features.read_numbers(sample, self.kind, self.subject).astype(np.float64)
        values = values[~np.isnan(values)]
        n_distinct = len(np.unique(values))
        counts_rows = self.high - self.low < 2 * self.n_rows or NAMED_LIKE_ID.search(self.name)
        is_whole = self.kind == "number" and (values == values.round()).all()
        if n_distinct == len(sample) and is_whole and counts_rows:
            finding = "looks like a row identifier: each row has its own whole number."
            notes.append(self._odd(finding, "If it is one, leave it out.", "identifier"))
        if self.kind == "date" and self.low < NEVER <= self.high:
            finding = "has dates in the year 9999, which dwarf the differences between the others."
            remedy = "If they stand for 'not yet', make them missing (missing_values in a config)."
            notes.append(self._odd(finding, remedy))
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
        totals = merge_spellings(by_count(self.counts))
        kept = dict(by_count(totals)[:MOST_NUMBERED])
        ranked = list(kept)
        levels = [level for level in ranked[:MOST_LEVELS] if kept[level] >= LEAST_LEVEL_ROWS]
        if not levels and totals.total() < LEAST_MEAN_ROWS * len(totals):
            finding = (
                f"looks like a row identifier: its values are in under {LEAST_MEAN_ROWS} rows each "
                "on average. They are ignored."
            )
            notes.append(self._odd(finding, "Leave it out.", "identifier"))
            return CategoryColumn(self.name, "category", self.n_missing > 0, [], None)
        pooled = 1 - sum(kept[level] for level in levels) / (self.n_rows - self.n_missing)
        notes += filter(None, [self._about_levels(kept, pooled)])
        names = sorted(levels), sorted(ranked[len(levels) :])
        numbered = len(kept) > min(FEW_LEVELS, len(levels) + 1)
        return CategoryColumn(self.name, "category", self.n_missing > 0, *names, pooled, numbered)

    def _about_levels(self, kept: dict[str, int], pooled: float) -> Caution | None:
        """What is amiss even for a learner that tells all the kept levels apart."""
        counts, n_present = list(kept.values()), self.n_rows - self.n_missing
        commonest = list(kept)[:MOST_LEVELS]
        if (lost := n_present - sum(counts)) > 0:
            return self._odd(
                f"has more than {MOST_NUMBERED:,} levels. Those past the commonest count as one "
                f"level, in about {count_rows(lost)}.",
                "Group the levels yourself.",
                "rare_levels",
            )
        if (alone := counts.count(1) / n_present) > features.LARGE_SHARE:
            return self._odd(
                f"has many rare levels, like an identifier: {alone:.0%} of its rows are alone in "
                "their level.",
                "Group the levels yourself, or convert the column if it holds numbers or dates.",
                "rare_levels",
            )
        if pooled > features.LARGE_SHARE and all(map(LOOKS_LIKE_LOCAL_DATE.fullmatch, commonest)):
            return self._odd(
                f"looks like dates stored as text, such as {quote(commonest[0])}. Each counts as a "
                "level, in no order.",
                "Convert the column to dates.",
            )
        known = {level.casefold(): level for level in commonest}
        for level in kept:
            if level.endswith(STRAYS) and (twin := known.get(level[:-1].rstrip().casefold())):
                return self._odd(
                    f"has both {quote(twin)} and {quote(level)}, which count as two levels.",
                    "If they are one, spell them alike.",
                )
        return None

    def _odd(self, finding: str, remedy: str, code: str = "odd_column") -> Caution:
        return Caution(code, f"{self.subject} {finding}", remedy, [self.name])


def by_count(counts: Counter[str]) -> list[tuple[str, int]]:
    """The commonest first. Ties go by the alphabet, so the order of the rows does not matter."""
    return [(text, counts[text]) for text in sorted(sorted(counts), key=lambda text: -counts[text])]


def merge_spellings(counts: Iterable[tuple[str, int]]) -> Counter[str]:
    """Add up the texts that differ only in letter case, under the spelling that comes first."""
    spelling: dict[str, str] = {}
    totals: Counter[str] = Counter()
    for text, count in counts:
        totals[spelling.setdefault(text.casefold(), text)] += count
    return totals


def add_table(tallies: list[ColumnTally], table: pd.DataFrame) -> None:
    """Add a piece of the data to the tally of each of its columns."""
    numbers = {}
    for tally in tallies:
        if (values := tally.add(table[tally.name])) is not None:
            numbers[tally] = values
    for rows in features.row_blocks(len(table)):
        for tally, values in numbers.items():
            tally.add_numbers(np.ascontiguousarray(values[rows]))
    for tally, values in numbers.items():
        if tally.low == -np.inf or tally.high == np.inf:
            features.refuse_infinite(values, tally.subject)
