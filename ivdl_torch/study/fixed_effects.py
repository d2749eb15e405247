"""Find the levels of each absorbed column, and number them."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import as_text
from ivdl_torch.study.layout import cluster_codes
from ivdl_torch.study.roles import Study

MOST_PERIODS = 10_000  # More levels are not put in order, which only time needs.
# So many levels, of fewer rows than this each, are kept whole in folds and samples.
MANY_LEVELS, SMALL_LEVEL = 25, 100
MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)


def sort_key(text: str) -> str:
    """Any year comes first, as in ``Q1 2020``, and then the text with its numbers padded."""
    year = re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text)
    return (year[0] if year else "0000") + re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)


def level_column(place: int) -> str:
    """The name under which the rows hold their level of one absorbed column."""
    return f"level_{place}"


class LevelTally:
    """One column's distinct values by their hashes. Those of an ordered category are its codes."""

    def __init__(self, name: str) -> None:
        self.name, self.values = name, pd.Series(index=pd.Index([], dtype=np.int64), dtype=object)

    def add(self, column: pd.Series) -> None:
        distinct = column.drop_duplicates()
        values = distinct.cat.codes if getattr(column.dtype, "ordered", False) else distinct
        self.merge(values.astype(object).set_axis(cluster_codes(distinct)))

    def merge(self, values: pd.Series) -> None:
        self.values = pd.concat([self.values, values[~values.index.isin(self.values.index)]])
        self.values = self.values[~self.values.index.duplicated()]

    @cached_property
    def order(self) -> list[int] | None:
        """Of numbers, dates, or text with digits in it, such as ``week 9`` before ``week 10``."""
        if len(self.values) > MOST_PERIODS:
            return None
        texts = as_text(self.values.reset_index(drop=True))
        if (numbers := pd.to_numeric(texts, "coerce")).notna().all():
            return numbers.argsort().tolist()
        if not texts.str.contains(r"\d").all():
            return None
        is_month = texts.str.contains(MONTH).all()
        if is_month and (dates := pd.to_datetime(texts, "coerce", format="mixed")).notna().all():
            return dates.argsort().tolist()
        return np.argsort([*map(sort_key, texts)]).tolist()

    @cached_property
    def hashes(self) -> pd.Index:
        """In the order of the levels' numbers, which does not depend on that of the rows."""
        index = self.values.index
        return index.sort_values() if self.order is None else index[self.order]


class FixedEffectTally:
    def __init__(self, first: pd.DataFrame) -> None:
        self.columns = [LevelTally(name) for name in first]

    def add(self, study: Study) -> None:
        for tally in self.columns:
            tally.add(study.absorbed[tally.name])

    def merge(self, later: "FixedEffectTally") -> None:
        for tally, other in zip(self.columns, later.columns, strict=True):
            tally.merge(other.values)

    def describe(self, n_rows: int) -> dict[str, Any]:
        """The start of the summary's ``fixed_effects``. ``units`` is the place of a small set."""
        sizes = [len(tally.values) for tally in self.columns]
        are_small = max(sizes) >= max(MANY_LEVELS, n_rows / SMALL_LEVEL)
        sets = [
            {"name": tally.name, "levels": size, "is_ordered": tally.order is not None}
            for tally, size in zip(self.columns, sizes, strict=True)
        ]
        return {"sets": sets, "units": int(np.argmax(sizes)) if are_small else None}

    def encode(self, study: Study) -> dict[str, np.ndarray]:
        levels = {
            level_column(place): tally.hashes.get_indexer(cluster_codes(study.absorbed[tally.name]))
            for place, tally in enumerate(self.columns)
        }
        if any((each < 0).any() for each in levels.values()):
            raise InputError("The absorbed columns changed while the data were being read.")
        return levels
