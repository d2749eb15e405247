"""Find a panel whose one way was given as strata, and whose other as a column."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ivdl_torch.cautions import Caution
from ivdl_torch.groupwise import demeaned, group_means, nestedness
from ivdl_torch.study.tally import StudyTally

BY_CHANCE = 1e-6  # The p-value under which a column's levels differ in the instrument.
LEAST_CELLS = 4  # For each level, on average. With fewer, the column is a measurement.


def crossing_column(tally: StudyTally) -> str | None:
    """A column that cuts across the strata, and with them fixes the instrument.

    Strata assume the same odds for all their rows, which a roll-out or a shift-share denies.
    """
    if not tally.strata or "propensity" in tally.known:
        return None
    stratum = tally.sample["layout"]["stratum"].to_numpy()
    instrument = tally.sample["instrument"].select_dtypes("number")
    z = instrument.iloc[:, 0] if tally.general and instrument.shape[1] else None
    z = tally.sample["roles"]["instrument"] if z is None else z
    found = {}
    for name, column in (*tally.sample["control"].items(), *tally.sample["covariate"].items()):
        level = pd.factorize(column)[0]
        cells = pd.DataFrame({"stratum": stratum, "level": level, "z": z.to_numpy(float)})
        if level.min() >= 0 and is_crossed(cells.drop_duplicates()):
            found[str(name)] = level.max()
    # Age follows the period too, and has more values.
    return min(found, key=found.__getitem__, default=None)


def is_lottery_at_each_level(tally: StudyTally, name: str) -> bool:
    """Whether a binary instrument has both values at each level, as draws with uneven odds do."""
    role = "control" if name in tally.sample["control"] else "covariate"
    by_level = tally.sample["roles"]["instrument"].groupby(tally.sample[role][name].to_numpy())
    return not tally.general and by_level.nunique().min() == 2


def is_crossed(cells: pd.DataFrame) -> bool:
    """From the distinct combinations of a ``stratum``, a ``level`` and the instrument ``z``."""
    if cells.duplicated(["stratum", "level"]).any():
        return False
    stratum, level, z = (cells[cells["stratum"].duplicated(keep=False)][key] for key in cells)
    count = level.nunique()
    spare = len(z) - stratum.nunique() - count + 1
    if (
        not 1 < count <= len(z) / LEAST_CELLS
        or spare < 1
        or nestedness(level.values, z.values) == 1
    ):
        return False
    within = demeaned(z, stratum)
    between = np.square(group_means(within, level)).sum()
    rest = np.square(within).sum() - between
    return rest > 0 and fdtrc(count - 1, spare, between / (count - 1) / (rest / spare)) < BY_CHANCE


def about_crossing(tally: StudyTally, column: str, is_absorbed: bool) -> Caution:
    names = [tally.names["stratum"], column]
    remedy = f"Give {names[0]!r} and {names[1]!r} as absorb"
    cause = (
        f"The instrument differs by {column!r} within the strata, so it was not drawn in them with "
        "even odds"
    )
    if is_absorbed:
        return Caution(
            "absorbed_strata",
            f"{cause}. Both were taken as additive fixed effects, which assumes parallel trends; "
            "setting find_strata to false turns that off.",
            f"{remedy} to say so.",
            names,
        )
    finding = f"{cause}, and the estimates may be far off."
    return Caution("crossed_strata", finding, f"{remedy}, in place of strata.", names)
