"""Columns that look as if they were made from the treatment, such as a price less a rival's.

Such a column follows the instrument, and no longer does once the treatment is held fixed. A cause
of both can look just the same by coincidence, so only the user can tell.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.groupwise import demeaned_columns
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.linear_index import held_out_index
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.warnings.timing import CLEAR

# Of a column's slope on the instrument, the most that may be left, with two standard errors added.
# More would blame sound controls.
MOST_LEFT = 0.4
FEW_VALUES = 12  # A treatment with more gets a line that bends at its quartiles.
ROWS_PER_FEATURE = 4
RIDGE, TRACE = 1e-8, 1e-3  # Of a column's variance: added to it, and as good as none of it.


def about_derived(
    tally: StudyTally, instruments: Encoder | None, *encoders: Encoder
) -> Iterator[Caution]:
    """Each column is judged net of the others, and of any strata."""
    use = tally.sample["layout"]["weight"].to_numpy() > 0
    sample = {key: table[use] for key, table in tally.sample.items()}
    owners = [(encoder.role, source) for encoder in encoders for source in encoder.sources]
    layout, roles = sample["layout"], sample["roles"]
    degrees = len(layout) - layout["stratum"].nunique() - len(owners)
    if not owners or degrees < ROWS_PER_FEATURE * len(owners):
        return
    treatment = roles["treatment"].to_numpy(float)
    terms, z = terms_of(treatment, tally.treatment_type), roles["instrument"].to_numpy(float)
    if instruments:
        target = treatment if tally.dose else terms[:, -1]
        z = held_out_index(instruments, sample["instrument"], target, layout["unit"].to_numpy())
    features = [each.transform(sample[each.role], warn=False) for each in encoders if each.width]
    table = np.column_stack([z, terms, *features])
    precision = inverse_correlation(demeaned_columns(table, layout["stratum"]))
    first = 1 + terms.shape[1]
    for (role, name), places in pd.Series(range(first, len(precision))).groupby(
        pd.MultiIndex.from_tuples(owners), sort=False
    ):
        kept = [*range(first), *places]
        covariance = np.linalg.inv(precision[np.ix_(kept, kept)])
        for place in range(first, len(kept)):
            if is_explained(covariance, place, list(range(1, first)), degrees):
                yield Caution(
                    "suspect_column",
                    f"{describe(role, name)} follows the instrument, but only through the "
                    "treatment, as it would if it was measured after the treatment or made from "
                    "it. Adjusting for it then biases every estimate, the LATE too.",
                    "If so, leave it out. If it was fixed before the instrument, keep it.",
                    [name],
                )
                return


def terms_of(treatment: np.ndarray, treatment_type: str) -> np.ndarray:
    values = np.unique(treatment)
    if treatment_type != "dose" or len(values) <= FEW_VALUES:
        return treatment[:, None] == values[min(1, len(values) - 1) :]
    return np.maximum(treatment[:, None], np.quantile(treatment, [0, 0.25, 0.5, 0.75]))


def inverse_correlation(centred: np.ndarray) -> np.ndarray:
    scaled = centred / np.linalg.norm(centred, axis=0).clip(1e-300)
    return np.linalg.inv(scaled.T @ scaled + RIDGE * np.eye(scaled.shape[1]))


def is_explained(covariance: np.ndarray, place: int, treatment: list[int], degrees: int) -> bool:
    """Whether the treatment accounts for a column's slope on the instrument."""
    whole, _ = slope(covariance, place, [], degrees)
    left, stderr = slope(covariance, place, treatment, degrees)
    is_gone = abs(left) < min(CLEAR * stderr + TRACE, MOST_LEFT * abs(whole) - 2 * stderr)
    return covariance[place, place] > TRACE and is_gone


def slope(
    covariance: np.ndarray, place: int, given: list[int], degrees: int
) -> tuple[float, float]:
    """Of a column on the instrument, which is the first, and its error, with some held fixed."""
    pair = [place, 0]
    cross = covariance[np.ix_(pair, given)]
    explained = cross @ np.linalg.solve(covariance[np.ix_(given, given)], cross.T)
    (own, both), (_, other) = covariance[np.ix_(pair, pair)] - explained
    if other < TRACE:
        return 0.0, np.inf
    return both / other, (max(own - both**2 / other, 0) / other / degrees) ** 0.5
