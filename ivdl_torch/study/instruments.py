"""The encoding of a general instrument: numbers as numbers, and every label told apart."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.errors import InputError
from ivdl_torch.study.column_tally import FEW_LEVELS, ColumnTally, add_table
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import CategoryColumn, NumberColumn, Part
from ivdl_torch.study.inputs import as_numbers, column_of
from ivdl_torch.study.labels import MOST_ARMS
from ivdl_torch.study.layout import cluster_codes
from ivdl_torch.study.roles import Study

TEXT = ("string", "bytes", "categorical", "mixed", "mixed-integer")


class InstrumentTally:
    """Each column's tally, and the first few combinations of their values."""

    def __init__(self, first: pd.DataFrame) -> None:
        self.columns = [ColumnTally(name, "instrument") for name in first]
        self.given = self.seen = np.empty(0, np.int64)  # In all rows, and in those with weight.
        self.sums = pd.Series(0.0, first.columns)

    def add(self, study: Study) -> np.ndarray:
        """Count a piece. Returns a code for each row's values."""
        for tally in self.columns:
            # Digits in a covariate's text may be a number that was read badly. Here they are ids.
            if tally.kind is None and types.infer_dtype(study.instruments[tally.name]) in TEXT:
                tally.kind = "category"
        add_table(self.columns, study.instruments)
        for tally in (each for each in self.columns if each.kind == "number"):
            numbers = as_numbers(study.instruments[tally.name], tally.subject)
            self.sums[tally.name] += np.nansum(numbers, dtype=float)
        codes = cluster_codes(study.instrument)
        self._add_codes(codes, codes[study.weights > 0])
        return codes

    def merge(self, later: "InstrumentTally") -> None:
        for column, other in zip(self.columns, later.columns, strict=True):
            column.merge(other)
        self.sums += later.sums
        self._add_codes(later.given, later.seen)

    def _add_codes(self, given: np.ndarray, weighted: np.ndarray) -> None:
        self.seen = pd.unique(np.append(self.seen, weighted))[: MOST_ARMS + 1]
        self.given = pd.unique(np.append(self.given, given))[:3]

    @property
    def is_binary(self) -> bool:
        return len(self.columns) == 1 and len(self.given) <= 2

    def encoder(self, sample: pd.DataFrame) -> Encoder:
        return Encoder(
            tuple(part_of(each, sample[each.name]) for each in self.columns), "instrument"
        )


def part_of(tally: ColumnTally, sample: pd.Series) -> Part:
    """A few labels get a feature each, however rare. Many share one that numbers them."""
    part = tally.column(sample, notes=[])
    if isinstance(part, CategoryColumn):
        if part.rare is None:
            raise InputError(
                f"{tally.subject} has about a label for each row, so no row can learn from "
                "another how its label moves the treatment. Group the labels, or give numbers.",
                column=column_of(tally.subject),
            )
        levels = sorted(part.levels + part.rare)
        few = len(levels) <= FEW_LEVELS
        part = replace(part, levels=levels * few, rare=levels * (not few), rare_numbered=not few)
    if part.low == part.high if isinstance(part, NumberColumn) else len(levels) < 2:
        raise InputError(
            f"{tally.subject} is constant, so it cannot move the treatment.",
            column=column_of(tally.subject),
        )
    return part
