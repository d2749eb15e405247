"""Notice an id that is in several rows, in bounded memory."""

import warnings

import numpy as np
import pandas as pd

from ivdl_torch.errors import IVDLWarning
from ivdl_torch.inference.estimates import percent
from ivdl_torch.study.layout import cluster_codes

MOST_ROWS = 2**20  # Those of the lowest hashes, which keeps an id's rows together.


class RepeatedIds:
    def __init__(self, name: str) -> None:
        self.name, self.hashes = name, np.empty(0, np.int64)

    def add(self, rows: pd.DataFrame) -> None:
        hashes = np.append(self.hashes, cluster_codes(rows[self.name].dropna()))
        self.hashes = np.sort(hashes)[:MOST_ROWS]

    def warn(self) -> None:
        counts = np.unique(self.hashes, return_counts=True)[1]
        if share := counts[counts > 1].sum() / max(counts.sum(), 1):
            message = (
                f"The id {self.name!r} repeats: {percent(share)} of the rows share theirs, with up "
                f"to {counts.max() - 1:,} more. One person's rows are not independent, so the "
                f"intervals may be too narrow. Set data.cluster to {self.name!r}."
            )
            warnings.warn(message, IVDLWarning, stacklevel=1)
