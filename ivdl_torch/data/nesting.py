"""Find indicators of single clusters, which cross-fitting on whole clusters cannot use."""

import numpy as np
import pandas as pd

from ivdl_torch.data.encoding import Encoder
from ivdl_torch.data.tally import StudyTally
from ivdl_torch.errors import InputError


def check_nesting(tally: StudyTally, *encoders: Encoder) -> list[str]:
    """An error if such indicators seem needed to make the instrument random, else a warning."""
    if "cluster" not in tally.sample:
        return []
    cluster = tally.sample["cluster"]["code"].to_numpy()
    marked, sources = np.zeros(len(cluster), dtype=bool), []
    for encoder in encoders:
        features = encoder.transform(tally.sample[encoder.role], warn=False)
        for source, feature in zip(encoder.sources, features.T, strict=True):
            unusual = feature != np.median(feature)
            if unusual.any() and np.ptp(cluster[unusual]) == 0:
                marked |= unusual
                sources.append(source)
    if marked.mean() < 0.25:
        return []
    cause = (
        f"Columns such as {sources[0]!r} mark single clusters ({marked.mean():.0%} of the rows). "
        "A cluster is predicted from the others, so these fixed effects adjust for nothing"
    )
    if "propensity" in tally.known or not shares_differ(
        tally.sample["roles"]["instrument"], cluster
    ):
        return [f"{cause}. Describe the clusters by their traits instead."]
    raise InputError(
        f"{cause}, and the instrument's share does differ between clusters. Give each cluster's "
        "share as instrument_propensity, or as a control in their place."
    )


def shares_differ(instrument: pd.Series, cluster: np.ndarray) -> bool:
    """Whether an instrument that varies within clusters also varies between them beyond chance."""
    groups = instrument.groupby(cluster).agg(["mean", "size"])
    share, degrees = instrument.mean(), len(groups) - 1
    between = (groups["size"] * (groups["mean"] - share) ** 2).sum()
    varies_within = groups["mean"].between(0, 1, inclusive="neither").any()
    return varies_within and between > share * (1 - share) * (degrees + 4 * (2 * degrees) ** 0.5)
