"""Outcomes that hold a code for missing, or too few events for an interval."""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.study.inputs import count_rows

MOST_CODES = 4  # At each end. Surveys use a few, such as −7, −8 and −9.
CODE = re.compile(r"-[1-9]|-?(9*[6-9]|7+|8+|9+0)")
# The gap to the other values that gives a code away, in their range, if it looks like one or not.
CODE_GAP, ANY_GAP = 0.5, 10
LEAST_CODED = 3  # Fewer rows are an outlier, which has its own warning.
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

    def notes(self, subject: str, arms: list[str]) -> Iterator[str]:
        totals = self.counts.sum(axis=1).sort_index()
        if codes := likely_codes(totals) or likely_codes(totals[::-1]):
            listed = " or ".join(f"{code:.15g}" for code in codes)
            yield (
                f"{subject} is {listed} in {count_rows(int(totals[codes].sum()))}, apart from all "
                "its other values. That is likely a code for missing, and it moves every "
                "estimate. Make it missing (missing_values in a config) and set drop_missing."
            )
        usual = totals.idxmax()
        events = self.rows - self.counts.loc[usual].to_numpy()
        for arm in np.argsort(events / self.rows):
            # Three events could hide behind none. That matters beside the other arm's error.
            matters = 6 / self.rows[arm] > math.sqrt(events[1 - arm]) / self.rows[1 - arm]
            if events[arm] < min(LEAST_EVENTS, self.rows[arm] / 5) and matters:
                yield (
                    f"{subject} has too few events in one arm: it differs from {usual:.15g} in "
                    f"{events[arm]:,.0f} of the {self.rows[arm]:,.0f} rows whose instrument is "
                    f"{arms[arm]}. The intervals are too narrow to trust. Gather more rows in that "
                    "arm, use a commoner outcome, or give the counts to Fisher's exact test."
                )
                return


def likely_codes(totals: pd.Series) -> list[float]:
    """The first few of some ordered values, if they stand apart from the rest as codes would."""
    values = totals.index.to_numpy()
    for count in range(min(MOST_CODES, len(values) - 2), 0, -1):
        codes, rest = values[:count], values[count:]
        gap, span, step = abs(rest[0] - codes[-1]), np.ptp(rest), np.abs(np.diff(rest)).min()
        look_right = all(CODE.fullmatch(f"{code:.15g}") for code in codes)
        is_apart = gap >= max(CODE_GAP * span, 3 * step)
        # Among amounts that are never negative, a code needs no wide gap.
        is_signed = codes.max() < 0 <= rest.min() and len(rest) >= 2 * MOST_CODES
        is_signed = is_signed and (gap > step or span > 20 * gap)
        is_far = gap > ANY_GAP * span and codes.all() and totals.iloc[:count].min() >= LEAST_CODED
        is_common = totals.iloc[:count].sum() >= LEAST_CODED
        if is_common and (is_far or (look_right and (is_apart or is_signed))):
            return codes.tolist()
    return []
