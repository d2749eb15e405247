"""Columns that look as if they were measured after the treatment."""

from collections.abc import Iterator

import numpy as np

from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.tally import StudyTally

# A column fixes the treatment if this share of some rows agree, and they are this share of all
# who chose so. Less of either would blame columns that merely predict it.
PURE, LEAST_COVERED = 0.98, 0.2
LEAST_EVIDENCE = 5  # Standard errors. Wide tables offer thousands of chances to be wrong.
AFTERWARDS = "probably measured after the treatment"


def about_timing(tally: StudyTally, *encoders: Encoder) -> Iterator[str]:
    """Such a column follows the instrument, as one that only rules the treatment out does not."""
    use = tally.sample["layout"]["weight"].to_numpy() > 0
    treated, side = (tally.sample["roles"][r].to_numpy()[use] for r in ("treatment", "instrument"))
    surprise = (
        treated - (np.bincount(side, treated, 2) / np.bincount(side, None, 2).clip(1))[1 * side]
    )
    for encoder in encoders:
        features = encoder.transform(tally.sample[encoder.role][use], warn=False)
        for source, feature in zip(encoder.sources, features.T, strict=True):
            for fixed in fixed_rows(feature, treated):
                if min(evidence(fixed, side), evidence(fixed, surprise)) > LEAST_EVIDENCE:
                    yield (
                        f"{describe(encoder.role, source)} all but fixes the treatment in "
                        f"{fixed.mean():.0%} of the rows, and follows the instrument, so it was "
                        f"{AFTERWARDS}. Adjusting for it then biases every estimate, the LATE "
                        "too. Leave it out, unless it was fixed before the instrument."
                    )
                    return


def fixed_rows(feature: np.ndarray, treated: np.ndarray) -> Iterator[np.ndarray]:
    """The longest tails of a feature in which nearly all rows chose alike."""
    order = np.argsort(feature)
    for rows in (order, order[::-1]):
        ends = np.flatnonzero(np.diff(feature[rows]))
        ones = treated[rows].cumsum()[ends]
        for alike, total in ((ones, treated.sum()), (ends + 1 - ones, (~treated).sum())):
            # Where nearly everyone chose alike, any rows would look pure.
            others = (ends + 1 - alike) / (ends + 1) / (1 - total / len(treated) + 1e-12)
            is_pure = (alike >= PURE * (ends + 1)) & (others < 0.1)
            if len(found := ends[is_pure & (alike >= LEAST_COVERED * total)]):
                yield np.isin(np.arange(len(rows)), rows[: found[-1] + 1])


def evidence(first: np.ndarray, second: np.ndarray) -> float:
    """The z statistic of their correlation."""
    spread = first.std() * second.std() * len(first) ** 0.5
    return abs((first - first.mean()) @ second) / (spread or np.inf)
