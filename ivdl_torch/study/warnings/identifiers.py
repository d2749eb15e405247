"""A general instrument whose numbers are names, of judges or of the clusters that share them."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.study.column_tally import FEW_LEVELS, NAMED_LIKE_ID
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import read_numbers
from ivdl_torch.study.inputs import column_of, describe
from ivdl_torch.study.tally import StudyTally

NAMED_LIKE_PEOPLE = re.compile(r"judge|examiner|doctor|physician|caseworker|officer", re.IGNORECASE)
# The evidence for jumps between neighbours, in standard deviations, and their least part of all
# the differences between values. Less of either would refuse a first stage that merely bends.
LEAST_EVIDENCE, LEAST_JAGGED = 5, 1 / 3
MOST_JUMP = 9  # What one squared jump counts for, so that a few real steps decide nothing.


def about_ids(tally: StudyTally, instruments: Encoder) -> Iterator[Caution]:
    """An error for whole numbers, and a warning for others."""
    layout = tally.sample["layout"]
    use = ((layout["weight"] > 0) & ~layout["unit"].duplicated()).to_numpy()
    treatment = tally.sample["roles"]["treatment"].to_numpy(float)
    for part in instruments.parts:
        if part.kind != "number":
            continue
        subject = describe("instrument", part.name)
        values = read_numbers(tally.sample["instrument"][part.name], "number", subject)
        count = len(np.unique(values))
        if not FEW_LEVELS < count < 0.9 * len(values):
            continue
        if is_leave_out_mean(values, treatment) and is_jagged(values, treatment):
            raise InputError(
                f"{subject} looks like a leave-out score, such as each judge's rate over the other "
                "cases: its exact value gives away the row's own treatment, which biases the fit. "
                "Pass the judges themselves, as labels. The fit leaves each row out by itself.",
                column=column_of(subject),
            )
        if (values % 1).any():
            if is_jagged(values[use], treatment[use]) and not is_adjusted(tally, values):
                yield Caution(
                    "shared_draws",
                    f"{subject} has values that many rows share, and the treatment jumps from one "
                    "to the next, so it was probably set for whole clusters. The estimates then "
                    "lean towards OLS, and their intervals are far too narrow.",
                    "Give the clusters as groups (cluster in a config).",
                    [part.name],
                )
            continue
        is_named = NAMED_LIKE_ID.search(part.name) or NAMED_LIKE_PEOPLE.fullmatch(part.name)
        if is_named or is_jagged(values[use], treatment[use]):
            sign = "its name says so" if is_named else "the treatment jumps from one to the next"
            raise InputError(
                f"{subject} was read as a number, but its whole numbers look like ids: {sign}. "
                "Give it pandas' category type, or list it under categorical in a config. If it "
                "is an amount that whole clusters share, name those as groups.",
                column=column_of(subject),
            )


def is_leave_out_mean(values: np.ndarray, treatment: np.ndarray) -> bool:
    """Whether the values could be means of a binary treatment, as they then have its own mean."""
    is_share = np.isin(treatment, (0, 1)).all() and 0 <= values.min() <= values.max() <= 1
    return bool(is_share and abs(values.mean() - treatment.mean()) < 1 / len(values))


def is_adjusted(tally: StudyTally, values: np.ndarray) -> bool:
    """Whether the strata, or any one column, hold each of the values whole."""
    tables = tally.sample["covariate"], tally.sample["control"]
    columns = [tally.sample["layout"]["stratum"], *(c for t in tables for _, c in t.items())]
    count, keys = len(np.unique(values)), (pd.factorize(column)[0] for column in columns)
    return any(0 < key.max() < count - 1 == len(np.unique(key + 1j * values)) - 1 for key in keys)


def is_jagged(values: np.ndarray, treatment: np.ndarray) -> bool:
    """Whether a value's mean treatment is far from that of its two neighbours, time and again."""
    groups = pd.Series(treatment).groupby(values)
    mean, size = groups.mean().to_numpy(), groups.size().to_numpy()
    if len(mean) <= FEW_LEVELS or len(mean) == len(values):
        return False
    noise = np.square(treatment - groups.transform("mean")).sum() / (len(values) - len(mean)) / size
    jumps, expected = np.diff(mean, 2) ** 2, np.convolve(noise, [1, 4, 1], "valid") + 1e-300
    excess = np.minimum(jumps, MOST_JUMP * expected) / expected - 1
    # Neighbouring jumps share values, which doubles the variance of their mean.
    is_clear = excess.mean() > LEAST_EVIDENCE * np.sqrt(4 / len(excess))
    return is_clear and (jumps - expected).mean() / 6 > LEAST_JAGGED * (mean.var() - noise.mean())
