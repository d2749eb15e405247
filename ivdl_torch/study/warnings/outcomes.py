"""Outcomes that hold a code for missing, or too few events for an interval."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.study.inputs import column_of, count_rows

MOST_CODES = 4  # At each end. Surveys use a few, such as −7, −8 and −9.
CODE = re.compile(r"-[1-9]|-?(9*[6-9]|7+|8+|999+0)")
# The gap to the other values that gives a code away, in their range, if it looks like one or not.
CODE_GAP, ANY_GAP = 3, 50
SPIKE = 10  # Times the rows of the nearest values. Less would blame a value that is merely round.
NO_CEILING = 990  # A spike with no gap beside it is a real floor or ceiling, unless it is as large.
# Fewer rows are outliers, which have their own warning, and a larger share is a real value.
# A negative code may have twice that.
LEAST_CODED, MOST_CODED = 3, 0.25
LEAST_EVENTS = 10  # With fewer in an arm, the normal interval misses too often.


class OutcomeTally:
    """Rows in each arm with the lowest, the highest and the commonest values."""

    def __init__(self) -> None:
        self.counts = pd.DataFrame({0: [], 1: []})
        self.rows = np.zeros(2)

    def add(self, outcome: np.ndarray, arm: np.ndarray, copies: np.ndarray) -> None:
        values, counts = np.unique(outcome, return_counts=True)
        ends = 2 * MOST_CODES
        watched = np.union1d([*values[:ends], *values[-ends:]], values[counts.argmax()])
        place = np.searchsorted(watched, outcome).clip(max=len(watched) - 1)
        sums = np.bincount(2 * place + arm, copies * (watched[place] == outcome), 2 * len(watched))
        self.counts = self.counts.add(pd.DataFrame(sums.reshape(-1, 2), watched), fill_value=0)
        self.rows += np.bincount(arm, copies, 2)

    def merge(self, later: "OutcomeTally", arms: Sequence[int] = (0, 1)) -> None:
        """``arms`` are the places here of the other tally's two."""
        self.counts = self.counts.add(later.counts.set_axis(arms, axis=1), fill_value=0)
        self.rows[list(arms)] += later.rows

    def about_codes(self, subject: str) -> Iterator[Caution]:
        totals, n_rows = self.counts.sum(axis=1).sort_index(), self.rows.sum()
        if codes := likely_codes(totals, n_rows) or likely_codes(totals[::-1], n_rows):
            listed = " or ".join(f"{code:.15g}" for code in codes)
            yield Caution(
                "missing_code",
                f"{subject} is {listed} in {count_rows(int(totals[codes].sum()))}, which stand "
                "apart from the rest. That is likely a code for missing, and it moves every "
                "estimate.",
                "Make it missing (missing_values in a config).",
                [column_of(subject)],
            )

    def about_events(self, subject: str, arms: list[str]) -> Iterator[Caution]:
        """A general instrument has no ``arms``, and needs as many events as two would."""
        usual = self.counts.sum(axis=1).idxmax()
        events = self.rows - self.counts.loc[usual].to_numpy()

        def warning(place: str, arm: int, rows: str) -> Caution:
            return Caution(
                "few_events",
                f"{subject} has too few events{place}: it differs from {usual:.15g} in "
                f"{events[arm]:,.0f} of the {self.rows[arm]:,.0f} {rows}. The intervals are too "
                "narrow to trust.",
                "Gather more rows, or take a commoner outcome.",
                [column_of(subject)],
            )

        if not arms:
            if events[0] < min(2 * LEAST_EVENTS, self.rows[0] / 5):
                yield warning("", 0, "rows")
            return
        for arm in np.argsort(events / self.rows):
            # Three events could hide behind none. That matters beside the other arm's error.
            matters = 6 / self.rows[arm] > math.sqrt(events[1 - arm]) / self.rows[1 - arm]
            if events[arm] < min(LEAST_EVENTS, self.rows[arm] / 5) and matters:
                yield warning(" in one arm", arm, f"rows whose instrument is {arms[arm]}")
                return


def likely_codes(totals: pd.Series, n_rows: float) -> list[float]:
    """The first few of some ordered values, if they stand apart from the rest as codes would."""
    values = totals.index.to_numpy()
    for count in range(min(MOST_CODES, len(values) - 2), 0, -1):
        codes, rest, rows = values[:count], values[count:], totals.iloc[:count]
        gap, span, steps = abs(rest[0] - codes[-1]), np.ptp(rest), np.diff(rest[:MOST_CODES])
        is_spike = rows.min() >= SPIKE * totals.iloc[count : count + MOST_CODES].median()
        signs = [
            gap > CODE_GAP * span,
            is_spike and (gap > CODE_GAP * abs(steps).max() or abs(codes).min() > NO_CEILING),
            rows.min() >= SPIKE and gap > 1 and (abs(steps) == 1).all(),  # Past a scale's end.
            codes.max() < 0 <= rest.min() and gap > abs(steps).min(),
        ]
        looks_coded = all(CODE.fullmatch(f"{code:.15g}") for code in codes) and any(signs)
        is_far = gap > ANY_GAP * span and codes.all() and rows.min() >= LEAST_CODED
        most = MOST_CODED * n_rows * (2 if codes.max() < 0 else 1)
        if LEAST_CODED <= rows.sum() <= most and (looks_coded or is_far):
            return codes.tolist()
    return []
