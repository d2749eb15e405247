"""Counted rows whose copies are too alike to be separate people, as when each is a cell's mean."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.study.inputs import column_of
from ivdl_torch.study.roles import Study

MOST_KEYS = 10_000  # Those of lowest hash are kept, which is a fair sample in any number of pieces.
MOSTLY = 0.8  # Of the copies. In a real table of counts, next to none is without a neighbour.
LARGE_COUNT = 4  # From this mean count on, taking means for people halves the errors.
MANY_ROWS = 100  # The copies of fewer rows cannot be dealt together into even folds.
SUMS = {"rows": "sum", "further": "sum", "outcome": "first"}


class CountTally:
    """The given rows by cell, which is all but the outcome, and by outcome.

    Where people tie by chance, others in their cell have other outcomes, and others with their
    outcome are in other cells.
    """

    def __init__(self) -> None:
        self.tables = [pd.DataFrame(), pd.DataFrame()]
        self.rows = self.people = 0

    def add(self, study: Study) -> None:
        assert study.source is not None
        sources, firsts = np.unique(study.source, return_index=True)
        counts = np.bincount(study.source, study.copies)[sources]
        self.rows, self.people = self.rows + len(counts), self.people + int(counts.sum())
        roles = [study.treatment, study.instrument, study.stratum, study.cluster]
        cells = pd.concat([study.covariates, study.controls, *roles], axis=1, ignore_index=True)
        outcome = study.outcome.to_numpy()[firsts]
        for place, key in enumerate((cells, study.outcome)):
            hashes = pd.util.hash_pandas_object(key.iloc[firsts], index=False).to_numpy()
            new = pd.DataFrame({"rows": 1, "further": counts - 1, "outcome": outcome}, hashes)
            self._add_keys(place, new)

    def merge(self, later: "CountTally") -> None:
        self.rows, self.people = self.rows + later.rows, self.people + later.people
        for place, table in enumerate(later.tables if later.rows else ()):
            self._add_keys(place, table)

    def _add_keys(self, place: int, new: pd.DataFrame) -> None:
        both = pd.concat([self.tables[place], new]) if len(self.tables[place]) else new
        self.tables[place] = both.groupby(level=0).agg(SUMS).iloc[:MOST_KEYS]

    @property
    def are_duplicates(self) -> bool:
        """Whether the ties are no chance. A model would learn a row's noise from its copies."""
        return any(lone_share(table) > MOSTLY for table in self.tables)

    @property
    def stay_together(self) -> bool:
        """Whether the copies of a row belong in one fold."""
        return self.are_duplicates and self.rows >= MANY_ROWS

    def about_means(self, subject: str) -> Iterator[Caution]:
        size = self.people / self.rows
        if self.are_duplicates and size >= LARGE_COUNT:
            yield Caution(
                "cell_means",
                f"The rows look like means, not like identical people: {subject[0].lower()}"
                f"{subject[1:]} counts {size:,.0f} to a row, and they never differ in their "
                f"outcome. If so, the errors are about {size**0.5:.1f} times too small.",
                "Give the sizes as sample_weight instead, which is data.weight in a config.",
                [column_of(subject)],
            )


def lone_share(table: pd.DataFrame) -> float:
    """The share of the further copies whose key has one row.

    The commonest outcome is left out, since a small cell can have only that one by chance.
    """
    usual = table.groupby("outcome")["further"].sum().idxmax()
    table = table[(table["outcome"] != usual) | (table["rows"] > 1)]
    return float(table["further"] @ (table["rows"] == 1) / max(table["further"].sum(), 1))
