"""Signs that the rows which were dropped are not like those which were kept."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.groupwise import demeaned_columns, net_of
from ivdl_torch.levels import Projection
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.labels import places_among
from ivdl_torch.study.layout import BLANK, GROUPINGS
from ivdl_torch.study.linear_index import linear_index, with_bends
from ivdl_torch.study.tally import StudyTally

# Standard errors by which the losses may follow the instrument, and any of many columns. Fewer
# would warn of sound studies.
MOST_ATTRITION, MOST_MISMATCH = 3.5, 5
# Fewer dropped rows, as a share of those kept, or a smaller gap hardly move an average.
FEW_DROPPED, MOST_GAP = 0.05, 0.2
ROWS_PER_LEVEL = 3  # With fewer in a sample, a set of fixed effects would leave nothing.
BIAS = "If it changes who is seen, the rest are not comparable and every estimate may be biased."


def about_attrition(tally: StudyTally, *columns: Encoder) -> Iterator[Caution]:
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
        link = link_to_loss(tally, None, columns)
        if link and link.is_explained and abs(link.statistic) < MOST_ATTRITION:
            return
        sums = cells.groupby(cells["arm"] == keys[1])[["lost", "rows"]].sum()
        arms = (sums["lost"] / sums["rows"]).set_axis(tally.instrument.quoted).sort_index()
        each = " and ".join(
            f"{share:.1%} of those where it is {arm}" for arm, share in arms.items()
        )
        yield Caution(
            code_of(tally, link),
            f"{tally.instrument.subject} lost different shares of its arms: the rows dropped for "
            f"their {' or '.join(map(repr, tally.lost_for))} are {each}. {BIAS}",
            remedy_for(tally),
            tally.lost_for,
        )


def about_general_attrition(
    tally: StudyTally, instruments: Encoder, *columns: Encoder
) -> Iterator[Caution]:
    """Whether a missing outcome or treatment follows the instrument's index."""
    link = link_to_loss(tally, instruments, columns)
    if link and abs(link.statistic) > MOST_ATTRITION:
        yield Caution(
            code_of(tally, link),
            f"{tally.instrument.subject} goes with who was dropped: "
            f"{'more' if link.statistic > 0 else 'fewer'} rows were lost where it pushes "
            f"the treatment up. {BIAS}",
            remedy_for(tally),
            tally.lost_for,
        )


class Link(NamedTuple):
    """Between the instrument and being dropped, net of the columns and any fixed effects."""

    statistic: float
    is_explained: bool  # Whether those account for most of the plain slope.
    is_whole: bool  # Whether the sample could bear every set of fixed effects.


def code_of(tally: StudyTally, link: Link | None) -> str:
    """Fixed effects that could not be allowed for may explain it all."""
    return "dropped_rows" if tally.fixed_effects and not (link and link.is_whole) else "attrition"


def remedy_for(tally: StudyTally) -> str:
    if any(each["layout", "lacks_outcome"].any() for each in tally.lost_rows):
        return "If the columns and the treatment explain it, set missing_outcomes to 'model'."
    return "Recover those rows, or keep them in the study."


def link_to_loss(
    tally: StudyTally, instruments: Encoder | None, columns: Sequence[Encoder]
) -> Link | None:
    """From the samples of the kept and the lost rows."""
    if not tally.lost_rows:
        return None
    lost, sample = pd.concat(tally.lost_rows, ignore_index=True), tally.sample
    is_lost = np.arange(len(sample["roles"]) + len(lost)) >= len(sample["roles"])

    def both(role: str) -> pd.DataFrame:
        kept = sample[role]
        if kept.shape[1] == 0:
            return pd.DataFrame(index=range(len(is_lost)))
        own = lost[role]
        if role == "instrument" and own.shape[1] == 1:  # It may have been renamed since.
            own = own.set_axis(kept.columns, axis=1)
        return pd.concat([kept, own], ignore_index=True)[kept.columns]

    treatment = np.pad(sample["roles"]["treatment"].to_numpy(float), (0, len(lost)))
    try:
        if instruments:
            index = linear_index(instruments, both("instrument"), treatment, ~is_lost)
        else:
            index = places_among(
                list(tally.instrument.spellings), both("instrument").iloc[:, 0], "instrument"
            )
        features = [each.transform(both(each.role), warn=False) for each in columns if each.width]
    except InputError:  # A dropped row may hold anything.
        return None
    stratum, unit, propensity = (
        np.append(sample["layout"][key], lost["layout"][key])
        for key in ("stratum", "unit", "propensity")
    )
    if not np.isin(stratum[is_lost], stratum[~is_lost]).any():  # They were found, in a column.
        stratum = 0 * stratum
    terms = with_bends(np.column_stack([propensity, *features]))[0]
    table = demeaned_columns(np.column_stack([index, is_lost, terms]), stratum)
    plain = table[:, 0] @ table[:, 1] / (table[:, 0] @ table[:, 0] or math.inf)
    levels = [
        pd.factorize(column, use_na_sentinel=False)[0] for _, column in both("absorbed").items()
    ]
    if usable := [each for each in levels if each.max() < len(each) / ROWS_PER_LEVEL]:
        table = Projection(np.column_stack(usable), np.ones(len(table))).residuals(table)
    instrument, loss = net_of(table[:, :2], table[:, 2:]).T
    units = pd.factorize(unit)[0] if tally.n_clusters else np.arange(len(unit))
    excess = np.bincount(units, instrument * loss)
    statistic = excess.sum() / (np.linalg.norm(excess - excess.mean()) or math.inf)
    is_explained = abs(excess.sum()) < abs(plain) * (instrument @ instrument) / 2
    return Link(statistic, is_explained, len(usable) == len(levels))


def about_dropped_rows(tally: StudyTally, *encoders: Encoder) -> Iterator[Caution]:
    """Rows without an outcome that differ from the rest."""
    if not tally.lost_rows or tally.n_dropped < FEW_DROPPED * tally.n_given:
        return
    lost = pd.concat(tally.lost_rows, ignore_index=True)
    if (lost := lost[lost["layout", "lacks_outcome"]]).empty:
        return
    gaps: dict[float, str] = {}
    for encoder in (each for each in encoders if each.width):
        try:
            dropped = encoder.transform(lost[encoder.role][encoder.columns], warn=False).astype(
                float
            )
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
        yield Caution(
            "dropped_rows",
            f"The rows dropped for a missing outcome differ from the rest in {gaps[size]!r}, by "
            f"{size:.1f} standard deviations. If the effect varies with that, the averages are not "
            "everyone's.",
            "Set missing_outcomes to 'model' to keep them and weigh for them.",
            [gaps[size]],
        )
