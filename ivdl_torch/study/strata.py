"""Count the strata within which the instrument was drawn, and number them."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import column_of, count_rows, describe, quote
from ivdl_torch.study.labels import MOST_ARMS
from ivdl_torch.study.layout import cluster_codes
from ivdl_torch.study.roles import Study

MOST_NAMED = 1000  # More would swell the summary.
MANY_LOST = 0.1  # Of the rows. Small lotteries lose a few by chance, which needs no warning.
LEAST_STRATUM = 50  # With fewer rows, the size of a learnt instrument in each cannot be told.
ROUNDING = 1e-12  # Of a sum of squares.
SUMS = {"label": "first", "rows": "sum", "counted": "sum"}
SUMS |= {"least": "min", "most": "max", "low": "min", "high": "max"}


class StrataTally:
    """Each stratum's rows and clusters, and the range of its instrument and stated propensity."""

    def __init__(self, name: object) -> None:
        self.subject = describe("stratum", name)
        self.parts: list[pd.DataFrame] = []
        self.pairs: list[pd.DataFrame] = []
        self.offers: list[pd.DataFrame] = []
        self.origins: dict[str, float] = {}
        self.moments: dict[str, pd.DataFrame] = {}

    def add(self, study: Study, drawn: np.ndarray, amounts: dict[str, np.ndarray]) -> None:
        """``drawn`` has a code for each row's instrument, and ``amounts`` its numbers by role."""
        assert study.stratum is not None
        codes, counted = cluster_codes(study.stratum), study.copies * (study.weights > 0)
        stated = study.known.get("propensity", 0.0)
        drawn = np.where(counted > 0, drawn, np.nan)
        ranges = {"counted": counted, "least": drawn, "most": drawn, "low": stated, "high": stated}
        rows = pd.DataFrame({"label": study.stratum.array, "rows": study.copies, **ranges}, codes)
        self.parts.append(rows.groupby(level=0).agg(SUMS).astype({"label": object}))
        if study.cluster is not None:
            pairs = pd.DataFrame({"stratum": codes, "cluster": cluster_codes(study.cluster)})
            self.pairs.append(pairs[counted > 0].drop_duplicates())
        for role, values in amounts.items():
            self._add_moments(role, values[counted > 0], codes[counted > 0])

    def _add_moments(self, role: str, values: np.ndarray, codes: np.ndarray) -> None:
        if not len(values):
            return
        values = values - self.origins.setdefault(role, values[0])  # An offset would cost digits.
        self._add_powers(role, pd.DataFrame(values[:, None] ** np.arange(3), codes))

    def _add_powers(self, role: str, powers: pd.DataFrame) -> None:
        self.moments[role] = pd.concat([self.moments.get(role), powers]).groupby(level=0).sum()

    def merge(self, later: "StrataTally", is_swapped: bool, n_values: int) -> None:
        """If the other tally ``is_swapped``, its instrument is 1 where this one's is 0."""
        for part in later.parts:
            swapped = {"least": 1 - part["most"], "most": 1 - part["least"]}
            self.parts.append(part.assign(**swapped) if is_swapped else part)
        self.pairs += later.pairs
        self.offers = self.offers + later.offers if n_values <= MOST_ARMS else []
        for role, powers in later.moments.items():
            shift = later.origins[role] - self.origins.setdefault(role, later.origins[role])
            binomial = np.array([[1, shift, shift**2], [0, 1, 2 * shift], [0, 0, 1]])
            self._add_powers(role, powers @ binomial)

    def add_offers(self, study: Study, drawn: np.ndarray, n_values: int) -> None:
        """Note which values of the instrument each stratum has, as long as those are few."""
        assert study.stratum is not None
        if n_values > MOST_ARMS:
            self.offers.clear()
            return
        offers = pd.DataFrame({"stratum": cluster_codes(study.stratum), "drawn": drawn})
        offers = offers[study.weights > 0].drop_duplicates()
        rows = study.instruments.iloc[offers.index].itertuples(index=False)
        self.offers.append(offers.assign(label=[" / ".join(map(quote, row)) for row in rows]))

    def spread(self, role: str) -> float:
        """The standard deviation within the strata, or zero where that is only rounding."""
        counts, sums, squares = self.moments[role].to_numpy().T
        within = np.sum(squares - sums**2 / counts)
        is_real = within > ROUNDING * squares.sum()
        return float(np.sqrt(within / np.sum(counts - 1))) if is_real else 0.0

    def partly_offered(self, n_arms: int) -> dict[str, int]:
        """The number of strata with each value that some lack, if one has too few for the arms."""
        if not self.offers:
            return {}
        offers, table = pd.concat(self.offers).drop_duplicates(["stratum", "drawn"]), self.table
        offers = offers[offers["stratum"].isin(table.index[table["usable"]])]
        values = offers["stratum"].value_counts()
        # A small stratum can lack a value by chance.
        if not ((values < n_arms) & (table["counted"][values.index] >= LEAST_STRATUM)).any():
            return {}
        counts = offers.groupby("drawn")["label"].agg(["first", "size"]).sort_values("first")
        return {label: int(size) for label, size in counts.to_numpy() if size < len(values)}

    @cached_property
    def table(self) -> pd.DataFrame:
        """With the number of independent ``units`` in each, and whether it is ``usable``."""
        table = pd.concat(self.parts).groupby(level=0).agg(SUMS)
        units = table["counted"]
        if self.pairs:
            units = pd.concat(self.pairs).drop_duplicates()["stratum"].value_counts()
        usable = table["least"] < table["most"]
        return table.assign(units=units.reindex(table.index, fill_value=0), usable=usable)

    def describe(self, least_rows: int, n_arms: int, notes: list[str]) -> dict[str, Any]:
        """The summary's ``strata``. Refuses strata that leave nothing to compare."""
        table, lost = self.table, self.table[~self.table["usable"]]
        if (varying := table["high"] - table["low"] > 1e-6).any():
            raise InputError(
                f"instrument_propensity varies within the stratum "
                f"{quote(table['label'][varying].iloc[0])}, so that is not one lottery. Add what "
                "the odds depend on to the strata, or leave one of the two out."
            )
        if (left := int(table["rows"].sum() - lost["rows"].sum())) < least_rows:
            raise InputError(
                f"{self.subject} leaves {count_rows(left)} in strata within which the instrument "
                "varies. If it was drawn for whole strata, give them as groups instead. For the "
                "additive effects of a panel's units and periods, give the columns as absorb.",
                column=column_of(self.subject),
            )
        names = sorted(lost["label"])
        if (share := lost["rows"].sum() / table["rows"].sum()) > MANY_LOST:
            finding = (
                f"{self.subject} has one value of the instrument in {len(lost):,} of its "
                f"{len(table):,} strata, such as {quote(names[0])}. Their rows, {share:.0%} of "
                "all, have no say in any estimate."
            )
            remedy = "Merge strata only if they had the same odds."
            notes.append(Caution("unused_strata", finding, remedy, [column_of(self.subject)]))
        if offered := self.partly_offered(n_arms):
            listed = (
                f"{label} in {count:,} of the {len(table):,} strata"
                for label, count in offered.items()
            )
            finding = (
                f"Not every arm is offered everywhere: the instrument is {', and '.join(listed)}. "
                "An arm's effect is that of the strata which offer it, weighted as in 2SLS, so two "
                "arms may differ because their strata do."
            )
            remedy = "Compare arms only with that in mind."
            notes.append(Caution("uneven_offers", finding, remedy, [column_of(self.subject)]))
        return ({"offered_in": offered} if offered else {}) | {
            "count": len(table),
            "left_out": len(lost),
            "rows_left_out": int(lost["rows"].sum()),
            "names_left_out": names[:MOST_NAMED],
            "found_in": [],
            "within_clusters": bool(self.pairs) and bool(table["units"].max() <= 1),
        }

    def encode(self, study: Study) -> dict[str, np.ndarray]:
        """Each row's stratum, from 0, if that is usable, and the variance that its mean hides."""
        assert study.stratum is not None
        place = self.table.index.get_indexer(cluster_codes(study.stratum))
        if (place < 0).any():
            raise InputError("The strata changed while the data were being read.")
        inflation, usable = hidden_variance(self.table["units"].values), self.table["usable"].values
        return {"stratum": place, "inflation": inflation[place], "usable": usable[place]}


def hidden_variance(units: np.ndarray) -> np.ndarray:
    """The factor m / (m − 1) for strata of m units. A stratum within one cluster hides none."""
    return np.where(units > 1, units / np.maximum(units - 1, 1), 1).astype(np.float32)
