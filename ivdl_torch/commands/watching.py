"""Faults that only a config's own columns show: ids that repeat, and codes under a rule."""

import warnings

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.commands.config import Data
from ivdl_torch.commands.rules import clusters_of
from ivdl_torch.errors import IVDLWarning
from ivdl_torch.inference.estimates import percent
from ivdl_torch.study.inputs import as_numbers, describe
from ivdl_torch.study.layout import cluster_codes
from ivdl_torch.study.warnings.dependence import LEAST_REPEATED
from ivdl_torch.study.warnings.outcomes import OutcomeTally

MOST_IDS = 2**20  # Those of the lowest hashes, which keeps an id's rows together.


class Watch:
    """Sees each piece of the rows that are used, in bounded memory."""

    def __init__(self, data: Data) -> None:
        self.data, self.outcomes, self.ids = data, OutcomeTally(), pd.DataFrame()

    def add(self, rows: pd.DataFrame) -> None:
        data = self.data
        for name in filter(None, (data.weight, data.frequency_weight)):
            rows = rows[as_numbers(rows[name], name) > 0]
        if isinstance(data.outcome, dict) and "value" not in data.outcome and len(rows):
            values = as_numbers(rows[data.column("outcome")], "The outcome")
            self.outcomes.add(values, np.zeros(len(values), int), np.ones(len(values)))
        is_checked = not isinstance(data.cluster, list) and not data.frequency_weight
        if data.id and is_checked and data.id not in data.clusters:
            rows = rows[rows[data.id].notna()]
            codes = {"id": cluster_codes(rows[data.id])}
            if data.cluster:
                codes["cluster"] = cluster_codes(clusters_of(rows, data).iloc[:, 0])
            self._add_ids(pd.DataFrame(codes))

    def merge(self, later: "Watch") -> None:
        self.outcomes.merge(later.outcomes)
        if not later.ids.empty:
            self._add_ids(later.ids)

    def _add_ids(self, new: pd.DataFrame) -> None:
        ids = pd.concat([self.ids, new], ignore_index=True)
        ids = ids.drop_duplicates() if self.data.clusters else ids
        if len(ids) > MOST_IDS:
            ids = ids.iloc[np.argpartition(ids["id"].to_numpy(), MOST_IDS)[:MOST_IDS]]
        self.ids = ids

    def _repeated(self) -> float:
        """The share of rows whose id is in another unit too, unless ids only count within those."""
        if self.ids.empty:
            return 0.0
        ids = self.ids["id"]
        largest = self.ids["cluster"].value_counts().max() if self.data.cluster else 0
        return float(ids.duplicated(False).mean()) if ids.nunique() > largest else 0.0

    def warn(self) -> None:
        name, subject = self.data.id, describe("outcome", self.data.column("outcome"))
        notes = list(self.outcomes.about_codes(subject))
        if (share := self._repeated()) > LEAST_REPEATED:
            finding = (
                f"The id {name!r} repeats{' across clusters' if self.data.cluster else ''}: "
                f"{percent(share)} of the rows share theirs. One person's rows are not "
                "independent, so the intervals may be too narrow."
            )
            notes.append(
                Caution("repeated_rows", finding, f"Set data.cluster to {name!r}.", [name])
            )
        for note in notes:
            warnings.warn(note, IVDLWarning, stacklevel=1)
