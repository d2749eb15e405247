"""Split a table of outcomes into its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.follow_up import NamedColumn, check_not_follow_up
from ivdl_torch.study.inputs import as_frame, as_series

MOST_OUTCOMES = 200  # More are surely rows that were given as columns.


def outcome_columns(y: Any) -> list[Any]:
    """One entry for each outcome. A single one is left as it was given."""
    if isinstance(y, Mapping) and y:
        return [named(values, str(name)) for name, values in y.items()]
    if isinstance(y, pd.Series) or getattr(getattr(y, "dtype", None), "names", None):
        return [y]
    table = as_frame(y, "The outcome", "y")
    if not 1 < table.shape[1] <= MOST_OUTCOMES or len(table) < 2:
        return [y]
    if table.columns.has_duplicates:
        raise InputError("Two outcomes have the same name.")
    check_not_follow_up(
        table, are_named="numbered" not in table.attrs and list(table) != ["0", "1"]
    )
    if isinstance(y, pd.DataFrame):
        return [y.iloc[:, place].rename(name) for place, name in enumerate(table)]
    return [NamedColumn(column.to_numpy(), str(name)) for name, column in table.items()]


def named(values: Any, name: str) -> Any:
    if isinstance(values, pd.Series):
        return values.rename(name)
    return NamedColumn(np.asarray(as_series(values, "outcome")), name)
