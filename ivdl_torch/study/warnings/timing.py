"""Columns that look as if they were measured after the treatment."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.groupwise import demeaned
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.tally import StudyTally

# A column fixes the treatment if this share of some rows agree, and they are this share of all
# who chose so. Less of either would blame columns that merely predict it, as a number often does.
PURE, PURE_LEVEL, LEAST_COVERED = 0.98, 0.88, 0.2
MOST_OTHERS = 0.2  # Of their usual share. Where nearly all chose alike, any rows would look pure.
LEAST_EVIDENCE = 5  # Standard errors. Wide tables offer thousands of chances to be wrong.
# A link this clear among those who chose alike, and this part of the whole, marks a cause of the
# instrument. Less would excuse a column that compliers take up a little more than others.
CLEAR, MOST_DIRECT = 3.5, 0.75


def about_timing(tally: StudyTally, *encoders: Encoder) -> Iterator[Caution]:
    """Such a column follows the instrument, but only through the treatment."""
    use = tally.sample["layout"]["weight"].to_numpy() > 0
    layout, roles = tally.sample["layout"][use], tally.sample["roles"][use]
    treated, z = roles["treatment"].to_numpy(), roles["instrument"].to_numpy()
    residual, recentred = demeaned(treated, z), demeaned(z, layout["stratum"].to_numpy())
    if "propensity" in tally.known and not tally.strata:
        stated = layout["propensity"].to_numpy() - layout["propensity"].mean()
        recentred -= stated * (stated @ recentred) / (stated @ stated + 1e-9)
    unit = pd.factorize(layout["unit"])[0] if tally.n_clusters else None
    for encoder in encoders:
        features = encoder.transform(tally.sample[encoder.role][use], warn=False)
        for source, feature in zip(encoder.sources, features.T, strict=True):
            for fixed, alike in fixed_rows(feature, treated):
                follows = min(t_statistic(fixed, each, unit) for each in (recentred, residual))
                if follows > LEAST_EVIDENCE and not is_direct(fixed, alike, z):
                    yield Caution(
                        "post_treatment_column",
                        f"{describe(encoder.role, source)} all but fixes the treatment in "
                        f"{fixed.mean():.0%} of the rows, and follows the instrument, so it was "
                        "probably measured after the treatment. Adjusting for it then biases "
                        "every estimate, the LATE too.",
                        "Leave it out, unless it was fixed before the instrument.",
                        [source],
                    )
                    return


def is_direct(fixed: np.ndarray, alike: np.ndarray, z: np.ndarray) -> bool:
    if t_statistic(fixed[alike], z[alike]) < CLEAR:
        return False
    share = z[fixed].mean()
    return abs(share - z[alike & ~fixed].mean()) > MOST_DIRECT * abs(share - z.mean())


def fixed_rows(feature: np.ndarray, treated: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The longest tails of a feature in which nearly all chose alike, and all who chose so."""
    order = np.argsort(feature)
    for rows in (order, order[::-1]):
        ends = np.flatnonzero(np.diff(feature[rows]))
        for chose in (treated, ~treated):
            alike = chose[rows].cumsum()[ends]
            most = min(1 - (PURE_LEVEL if len(ends) == 1 else PURE), MOST_OTHERS * np.mean(~chose))
            is_pure = 1 - alike / (ends + 1) <= most
            if len(found := ends[is_pure & (alike >= LEAST_COVERED * chose.sum())]):
                yield np.isin(np.arange(len(rows)), rows[: found[-1] + 1]), chose


def t_statistic(first: np.ndarray, second: np.ndarray, unit: np.ndarray | None = None) -> float:
    """The z statistic of their correlation, which allows for any clusters."""
    spread = first.std() * second.std() * len(first) ** 0.5
    products = (first - first.mean()) * second
    if unit is not None:
        spread = max(spread, np.linalg.norm(np.bincount(unit, products)))
    return abs(products.sum()) / (spread or np.inf)
