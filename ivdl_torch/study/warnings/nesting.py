"""Find indicators of single clusters, which cross-fitting on whole clusters cannot use."""

from functools import partial

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.tally import StudyTally

# The share of the rows that must be marked, and the standard deviations by which clusters must
# differ. Less of either would refuse sound studies.
LEAST_MARKED, LEAST_EVIDENCE = 0.25, 4


class ClustersAreStrata(InputError):
    """The columns ask for a fixed effect of each cluster, which strata can give."""


def check_nesting(tally: StudyTally, *encoders: Encoder) -> list[Caution]:
    """An error if such indicators seem needed to make the instrument random, else a warning."""
    if "cluster" not in tally.names or tally.strata or tally.fixed_effects:
        return []
    cluster = tally.sample["layout"]["unit"].to_numpy()
    marked, sources = np.zeros(len(cluster), dtype=bool), []
    for encoder in encoders:
        features = encoder.transform(tally.sample[encoder.role], warn=False, numbered_levels=True)
        numbered = {start + common for start, common, rare in encoder.categories if rare}
        for place, (source, feature) in enumerate(zip(encoder.sources, features.T, strict=True)):
            nested = (nested_levels if place in numbered else nested_indicator)(feature, cluster)
            if nested.any():
                marked |= nested
                sources.append(source)
    if marked.mean() < LEAST_MARKED:
        return []
    cause = (
        f"Columns such as {sources[0]!r} mark single clusters ({marked.mean():.0%} of the rows). "
        "A cluster is predicted from the others, so these fixed effects adjust for nothing"
    )
    warning = partial(Caution, "cluster_indicators", f"{cause}.", columns=sources)
    if tally.cutoff is not None:
        return [warning("A cutoff needs none of them: leave them out.")]
    if tally.general:
        raise ClustersAreStrata(f"{cause}. Give the clusters as strata too.")
    if "propensity" in tally.known or not shares_differ(
        tally.sample["roles"]["instrument"], cluster
    ):
        return [warning("Give the clusters as strata too.")]
    raise InputError(
        f"{cause}, and the instrument's share does differ between clusters. If it was drawn "
        "within them, give them as strata too. Or give each cluster's share as "
        "instrument_propensity, or as a control in their place.",
        column=sources[0],
    )


def nested_indicator(feature: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """The rows with an unusual value, if one cluster holds them all."""
    unusual = feature != np.median(feature)
    return unusual & (unusual.any() and np.ptp(cluster[unusual]) == 0)


def nested_levels(number: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """The rows of rare levels, if those that the sample has twice mostly keep to one cluster."""
    levels = pd.Series(cluster[number > 0]).groupby(number[number > 0]).agg(["size", "nunique"])
    return (number > 0) & (levels.loc[levels["size"] > 1, "nunique"].eq(1).mean() > 0.5)


def shares_differ(instrument: pd.Series, cluster: np.ndarray) -> bool:
    """Whether an instrument that varies within clusters also varies between them beyond chance."""
    groups = instrument.groupby(cluster).agg(["mean", "size"])
    share, degrees = instrument.mean(), len(groups) - 1
    between = (groups["size"] * (groups["mean"] - share) ** 2).sum()
    varies_within = groups["mean"].between(0, 1, inclusive="neither").any()
    by_chance = share * (1 - share) * (degrees + LEAST_EVIDENCE * (2 * degrees) ** 0.5)
    return varies_within and between > by_chance
