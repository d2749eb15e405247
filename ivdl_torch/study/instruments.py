"""The encoding of a general instrument: numbers as numbers, and every label told apart."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.study.column_tally import FEW_LEVELS, ColumnTally, add_table
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import CategoryColumn, NumberColumn, Part
from ivdl_torch.study.inputs import as_numbers, column_of, is_blank
from ivdl_torch.study.labels import MOST_ARMS
from ivdl_torch.study.layout import as_one_column, cluster_codes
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

    def fills(self, sample: pd.DataFrame) -> dict[str, Any]:
        """For each column with gaps: a number's mean, or else the commonest value."""
        found = {}
        for tally in (each for each in self.columns if each.n_missing):
            values = sample[tally.name]
            if (values := values[~is_blank(values, tally.subject)]).empty:
                raise InputError(
                    f"{tally.subject} is missing in all or nearly all rows. Leave it out.",
                    column=tally.name,
                )
            if tally.kind == "number":
                found[tally.name] = self.sums[tally.name] / (tally.n_rows - tally.n_missing)
            else:
                found[tally.name] = values.value_counts().idxmax()
        return found

    def about_gaps(self) -> Caution:
        gaps = {each.name: each.n_missing for each in self.columns if each.n_missing}
        worst, count = max(gaps, key=gaps.__getitem__), sum(gaps.values())
        return Caution(
            "filled_instrument",
            "Gaps in the instrument were filled with their column's mean, or its commonest label: "
            f"{count:,} in {len(gaps):,} of its columns, and most in {worst!r} "
            f"({gaps[worst] / self.columns[0].n_rows:.1%} of the rows).",
            "If a gap says something of the outcome, leave such rows out.",
            gaps,
        )

    def encoder(self, sample: pd.DataFrame) -> Encoder:
        return Encoder(
            tuple(part_of(each, sample[each.name]) for each in self.columns), "instrument"
        )


def with_gaps_filled(fills: dict[str, Any], study: Study) -> Study:
    instruments = study.instruments.copy()
    for name, fill in fills.items():
        column = instruments[name]
        if isinstance(column.dtype, pd.CategoricalDtype):  # A piece may lack that label.
            column = column.cat.add_categories({fill} - {*column.cat.categories})
        elif isinstance(fill, float):
            column = pd.Series(as_numbers(column, name), column.index, float)
        instruments[name] = column.mask(is_blank(column, name), fill)
    joint = as_one_column(instruments, "instrument")
    return replace(study, instruments=instruments, instrument=joint)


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
