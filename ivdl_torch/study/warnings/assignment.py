"""Signs that the instrument was not drawn as stated, or that its arms lost different rows."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import column_of, quote
from ivdl_torch.study.labels import Labels, key_of
from ivdl_torch.study.layout import BLANK, GROUPINGS
from ivdl_torch.study.tally import StudyTally

TIED_TO_AN_ARM = ("outcome_0", "uptake_0", "compliance")
# Standard errors by which a stated propensity may miss, and two arms' losses may differ. Fewer
# would warn of sound studies.
MOST_MISMATCH, MOST_ATTRITION = 5, 3.5
# Fewer dropped rows, as a share of those kept, or a smaller gap hardly move an average.
FEW_DROPPED, MOST_GAP = 0.05, 0.2
MOST_TILT = 0.25  # How far from 1 the instrument's slope on a stated propensity may be.


def about_propensity(tally: StudyTally, instrument: Labels) -> Iterator[str]:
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
        yield (
            f"{subject} is {one} in {share:.1%} of the {'weight' if tally.is_weighted else 'rows'}"
            f", but instrument_propensity averages {stated:.1%}. It must be the chance of that "
            "value."
        )
        return
    rows = tally.sample["layout"]
    z = tally.sample["roles"]["instrument"].to_numpy() == place
    lean = rows["propensity"] - np.average(rows["propensity"], weights=rows["weight"] + 1e-300)
    misses = (rows["weight"] * lean * (z - rows["propensity"])).groupby(rows["unit"].values).sum()
    tilt = misses.sum() / ((rows["weight"] * lean**2).sum() or math.inf)
    is_clear = abs(misses.sum()) > MOST_MISMATCH * np.linalg.norm(misses - misses.mean())
    if lean.std() > 1e-6 and abs(tilt) > MOST_TILT and is_clear:
        yield (
            f"instrument_propensity has the right mean, but does not predict "
            f"{subject[0].lower()}{subject[1:]}: the slope on it is {1 + tilt:z.2f}, and should be "
            "1. Every estimate is then biased. Check that its rows are in the data's order, or "
            "leave it out."
        )


def about_attrition(tally: StudyTally) -> Iterator[str]:
    """The arms are compared within strata, and the error allows for clusters."""
    if not tally.lost_for:
        return
    keys = [str(key) for key in tally.instrument.spellings]
    cells = pd.concat(tally.losses, ignore_index=True)
    cells = cells[cells["arm"].isin(keys)].assign(ones=lambda c: c["rows"] * (c["arm"] == keys[1]))
    strata = cells.groupby("stratum")[["rows", "lost", "ones"]].transform("sum")
    # Rows that lack a stratum are all lost, and can be compared only with everyone.
    has_stratum, size = cells["stratum"] != BLANK, strata["rows"].clip(lower=1)
    share = (strata["ones"] / size).where(has_stratum, cells["ones"].sum() / cells["rows"].sum())
    rate, recentred = strata["lost"] / size, (cells["arm"] == keys[1]) - share
    excess = recentred * (cells["lost"] - cells["rows"] * rate * has_stratum)
    spread = (rate * (1 - rate) * size / (size - 1).clip(lower=1)).where(has_stratum, 1)
    variance = (recentred**2 * cells["rows"] * spread).sum()
    for way in tally.names.keys() & GROUPINGS[1:]:
        by_cluster = excess[cells[way] != BLANK].groupby(cells[way]).sum()
        variance = max(variance, np.square(by_cluster - by_cluster.mean()).sum())
    if abs(excess.sum()) > MOST_ATTRITION * math.sqrt(variance) > 0:
        sums = cells.groupby(cells["arm"] == keys[1])[["lost", "rows"]].sum()
        arms = (sums["lost"] / sums["rows"]).set_axis(tally.instrument.quoted).sort_index()
        each = " and ".join(
            f"{share:.1%} of those where it is {arm}" for arm, share in arms.items()
        )
        weigh = " If the columns and the treatment explain it, set missing_outcomes to 'model'."
        yield (
            f"{tally.instrument.subject} lost different shares of its arms: the rows dropped for "
            f"their {' or '.join(map(repr, tally.lost_for))} are {each}. If it changes who is "
            "seen, the rest are not comparable and every estimate may be biased. Recover those "
            "rows, or fit again with the best and the worst values filled in."
            f"{weigh if tally.lost_rows else ''}"
        )


def about_dropped_rows(tally: StudyTally, *encoders: Encoder) -> Iterator[str]:
    """Rows without an outcome that differ from the rest."""
    if not tally.lost_rows or tally.n_dropped < FEW_DROPPED * tally.n_given:
        return
    lost = pd.concat(tally.lost_rows, ignore_index=True)
    gaps: dict[float, str] = {}
    for encoder in (each for each in encoders if each.width):
        try:
            dropped = encoder.transform(lost[encoder.columns], warn=False).astype(float)
        except InputError:  # A dropped row may hold anything.
            continue
        kept = encoder.transform(tally.sample[encoder.role], warn=False).astype(float)
        gap = abs(dropped.mean(0) - kept.mean(0)) / np.vstack([dropped, kept]).std(0).clip(1e-9)
        noise = math.sqrt(1 / len(dropped) + 1 / len(kept))
        gaps |= {
            size: name
            for size, name in zip(gap, encoder.sources, strict=True)
            if size > MOST_MISMATCH * noise
        }
    if gaps and (size := max(gaps)) > MOST_GAP:
        yield (
            f"The rows dropped for a missing outcome differ from the rest in {gaps[size]!r}, by "
            f"{size:.1f} standard deviations. If the effect varies with that, the averages are not "
            "everyone's. Set missing_outcomes to 'model' to keep them and weigh for them."
        )
