"""Signs that the instrument was not drawn as stated."""

import math
from collections.abc import Iterator

import numpy as np

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import column_of, quote
from ivdl_torch.study.labels import Labels, key_of
from ivdl_torch.study.tally import StudyTally

TIED_TO_AN_ARM = ("outcome_0", "uptake_0", "compliance")
MOST_MISMATCH = 5  # Standard errors by which a stated propensity may miss. Fewer warn needlessly.
MOST_TILT = 0.25  # How far from 1 the instrument's slope on a stated propensity may be.


def about_propensity(tally: StudyTally, instrument: Labels) -> Iterator[Caution]:
    """Known values refer to one of the instrument's values, so it must be clear to which."""
    subject, one = tally.instrument.subject, quote(instrument.treated)
    is_tied = not tally.propensity_is_half or any(key in tally.known for key in TIED_TO_AN_ARM)
    if is_tied and not tally.instrument.is_plain:
        raise InputError(
            f"{subject} has the values {quote(instrument.untreated)} and {one}, so it is unclear "
            "which one instrument_propensity or nuisance_values count as 1. Code the instrument "
            "as 0/1.",
            column=column_of(subject),
        )
    if "propensity" not in tally.known or tally.strata:
        return
    place = list(tally.instrument.spellings).index(key_of(instrument.treated))
    total = tally.weights_by_z.sum()
    share, stated = tally.weights_by_z[place] / total, tally.total_propensity / total
    variance = np.square([1 - share, share]) @ tally.squares_by_z[[place, 1 - place]] / total**2
    if tally.n_clusters:
        variance = max(variance, share * (1 - share) / tally.n_clusters)
    if abs(stated - share) > MOST_MISMATCH * math.sqrt(variance):
        yield Caution(
            "wrong_propensity",
            f"{subject} is {one} in {share:.1%} of the {'weight' if tally.is_weighted else 'rows'}"
            f", but instrument_propensity averages {stated:.1%}.",
            "It must be the chance of that value.",
            [tally.names["instrument"]],
        )
        return
    rows = tally.sample["layout"]
    z = tally.sample["roles"]["instrument"].to_numpy() == place
    lean = rows["propensity"] - np.average(rows["propensity"], weights=rows["weight"] + 1e-300)
    misses = (rows["weight"] * lean * (z - rows["propensity"])).groupby(rows["unit"].values).sum()
    tilt = misses.sum() / ((rows["weight"] * lean**2).sum() or math.inf)
    is_clear = abs(misses.sum()) > MOST_MISMATCH * np.linalg.norm(misses - misses.mean())
    if lean.std() > 1e-6 and abs(tilt) > MOST_TILT and is_clear:
        yield Caution(
            "wrong_propensity",
            f"instrument_propensity has the right mean, but does not predict "
            f"{subject[0].lower()}{subject[1:]}: the slope on it is {1 + tilt:z.2f}, and should be "
            "1. Every estimate is then biased.",
            "Check that its rows are in the data's order.",
            [tally.names["instrument"]],
        )
