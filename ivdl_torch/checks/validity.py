"""Kitagawa's test: the compliers cannot have a negative share in any range of the outcome."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ivdl_torch.errors import InputError
from ivdl_torch.inference.adjusting import Adjuster
from ivdl_torch.inference.bias import warn_if_uncorrected
from ivdl_torch.inference.estimates import as_row, t_statistic
from ivdl_torch.inference.moments import average, quantiles
from ivdl_torch.inference.scored import Scored

BINS = 8  # More would find a narrower fault, and need more rows to show it.
LEAST_EXPECTED = 5  # Rows of a cell in each arm, under which its t statistic is not to be trusted.


@dataclass(frozen=True, eq=False)
class ValidityTest:
    """Whether the data refute the instrument. Passing proves nothing.

    Attributes:
        p_value: Small if it is not random, has another path to the outcome, or has defiers.
        statistic: The lowest t statistic among the cells.
        cells: The share of everyone who are compliers with an outcome in each range, if
            ``treated`` and if not. None should be negative.
    """

    p_value: float
    statistic: float
    cells: pd.DataFrame = field(repr=False)


def validity_test(scored: Scored) -> ValidityTest:
    rows, adjuster = scored.scores, Adjuster(scored)
    warn_if_uncorrected(rows, "cells of the validity test")
    outcome, counted = rows["outcome"].to_numpy(), rows["weight"].to_numpy() > 0
    sign = 1 if average(rows, rows["uptake_score"]).value >= 0 else -1
    edges = np.unique(outcome[counted])
    if len(edges) > BINS:
        edges = np.unique([*quantiles(rows, outcome, np.arange(1, BINS) / BINS), edges[-1]])
    place, table, tested = np.searchsorted(edges, outcome), {}, []
    rarer = np.bincount(adjuster.z[counted]).min() / counted.sum()
    for treated in (False, True):
        chose = (rows["treatment"].to_numpy() == treated) & counted
        # If one arm has no one who chose so, these shares cannot be negative.
        is_open = len(np.unique(adjuster.z[chose])) == 2
        for number, edge in enumerate(edges):
            inside = chose & (place == number)
            share = average(rows, adjuster.score(sign * (2.0 * treated - 1) * inside))
            table[treated, edge] = as_row(share, 0.05)
            tested += [share] * bool(is_open and inside.sum() * rarer >= LEAST_EXPECTED)
    if not tested:
        raise InputError(
            "There is nothing to test: all comply, or too few rows go against the instrument."
        )
    lowest = min(tested, key=t_statistic)
    p_value = min(1.0, len(tested) * float(stdtr(lowest.degrees, t_statistic(lowest))))
    cells = pd.DataFrame.from_dict(table, orient="index").rename_axis(["treated", "up_to"])
    return ValidityTest(p_value, t_statistic(lowest), cells)
