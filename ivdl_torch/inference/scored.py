"""The rows that a fit keeps for the questions asked of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.settings import direction
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import as_frame, count_rows
from ivdl_torch.study.schema import LEAST_ROWS, Schema


@dataclass(frozen=True)
class Scored:
    """All the rows, or a sample of streamed ones, indexed by their position in the input.

    ``covariates`` holds the controls and any absorbed columns too, and ``index`` is that of the
    user's own frame, if any. ``instruments`` has the columns of a general instrument.
    """

    scores: pd.DataFrame
    covariates: pd.DataFrame
    schema: Schema
    index: pd.Index | None = None
    instruments: pd.DataFrame | None = None

    def grouping(self, by: Any, name: str = "by") -> pd.DataFrame:
        """The keys for these rows, from names of columns or from a value for each fitted row."""
        n_rows = self.schema.n_given
        if isinstance(by, str) or (isinstance(by, list | tuple) and 0 < len(by) < LEAST_ROWS):
            return self.covariates[known(by, list(self.covariates.columns))]
        is_indexed = isinstance(by, pd.Series | pd.DataFrame) and self.index is not None
        if is_indexed and len(by) == n_rows and not is_same_index(by.index, self.index):
            raise InputError(
                f"The index of {name} differs from that of the rows that were fitted, so they may "
                "not match. Take it from the same frame, or pass an array to match by position."
            )
        keys = as_frame(by, name, "group")
        if "origin" in self.scores and len(keys) == n_rows + self.schema.n_dropped:
            return keys.take(self.scores["origin"])  # Each outcome may have dropped other rows.
        if len(keys) != n_rows or keys.empty:
            raise InputError(
                f"{name} has {count_rows(len(keys))}, but the fit used {n_rows:,}. Give a value "
                "for each of those, or the name of a covariate or control."
            )
        return keys.take(self.scores.get("row", self.scores.index))

    def gains(self, better: str) -> pd.DataFrame:
        """The scores with effects turned so that more is better."""
        sign = direction(better)
        return self.scores.assign(**{n: sign * self.scores[n] for n in ("effect", "effect_score")})

    def encoder(self, names: Any) -> Encoder:
        """The encoding of named covariates or controls, or else of all the covariates."""
        covariates = self.schema.covariates
        parts = {part.name: part for part in (*covariates.parts, *self.schema.controls.parts)}
        names = covariates.columns if names is None else known(names, list(parts))
        return Encoder(tuple(parts[name] for name in names))


def is_same_index(first: pd.Index, second: pd.Index) -> bool:
    """A saved index that mixes types comes back as text."""
    return first.equals(second) or list(map(str, first)) == list(map(str, second))


def known(names: Any, columns: list[str]) -> list[str]:
    """One name or several as a list, each of which is among the columns."""
    names = [names] if np.ndim(names) == 0 else names
    names = list(dict.fromkeys(map(str, names)))
    for name in names:
        if name not in columns:
            raise InputError(
                f"The fit has no covariate or control {name!r}.{suggestion(name, columns)}"
            )
    return names
