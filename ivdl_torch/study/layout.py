"""The roles that say how rows were sampled and assigned: clusters, strata, levels and counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import (
    as_frame,
    as_series,
    as_table,
    as_text,
    column_of,
    count_rows,
    describe,
    distinct,
    is_blank,
)
from ivdl_torch.study.labels import MOST_VALUES, key_of

# Counts become single rows up to so many, and beyond that rows of several. More take longer.
MOST_EXPANDED = 500_000
# A count is then still cut into some pieces, or a cell's whole outcome would sit in one fold.
LEAST_PIECES, USUAL_PIECES = 2, 10
GROUPINGS, BLANK = ("stratum", "cluster", "second_cluster"), -1


def cluster_codes(series: pd.Series) -> np.ndarray:
    """A non-negative hash of each label that is the same in every piece and process."""
    if types.is_numeric_dtype(series.dtype):
        numbers = series.to_numpy()
        # A gap turns a piece's integers into floats, and must not change their hashes.
        if numbers.dtype.kind == "f":
            numbers = numbers.astype(np.float64)
            whole = (numbers == numbers.round()) & (np.abs(numbers) < 2**63)
            integers = np.where(whole, numbers, 0).astype(np.int64)
            numbers = np.where(whole, integers, numbers.view(np.int64))
        hashes = pd.util.hash_array(numbers.astype(np.int64))
    else:
        codes, values = distinct(series, describe("cluster", series.name))
        hashes = pd.util.hash_array(as_text(values).to_numpy(), categorize=False)[codes]
    return (hashes >> np.uint64(1)).astype(np.int64)


def columns_of(data: Any, role: str) -> list[pd.Series]:
    table = as_table(data, f"The {role}")
    return [as_series(table.iloc[:, [place]], role) for place in range(table.shape[1])]


def cluster_roles(groups: Any) -> dict[str, pd.Series]:
    columns = [] if groups is None else columns_of(groups, "cluster")
    if len(columns) > 2:
        raise InputError(f"groups takes one column of clusters or two, not {len(columns):,}.")
    return dict(zip(("cluster", "second_cluster"), columns, strict=False))


def absorbed_columns(absorb: Any) -> pd.DataFrame:
    """A short list of vectors is taken as columns, as one of names would be in other packages."""
    is_list = isinstance(absorb, list | tuple)
    if isinstance(absorb, str) or (is_list and 0 < len(absorb) < 20 and isinstance(absorb[0], str)):
        raise InputError("absorb takes the columns themselves, such as data[['unit', 'year']].")
    if is_list and 0 < len(absorb) < 20 and all(np.ndim(each) == 1 for each in absorb):
        absorb = side_by_side(absorb)
    table = as_frame(absorb, "absorb", "level")
    if table.columns.has_duplicates:
        raise InputError("Two of the absorbed columns have the same name.", key="absorb")
    return table


def side_by_side(vectors: Sequence[Any]) -> pd.DataFrame:
    """By position, with the index that any series among them share."""
    indexes = [each.index for each in vectors if isinstance(each, pd.Series)]
    if len({*map(len, vectors)}) > 1 or not all(each.equals(indexes[0]) for each in indexes):
        raise InputError("The absorbed columns differ in length or in their index.", key="absorb")
    columns = [as_series(each, "absorbed").reset_index(drop=True) for each in vectors]
    named = [each.rename(each.name or f"level{place}") for place, each in enumerate(columns)]
    table = pd.concat(named, axis=1)
    return table.set_axis(indexes[0]) if indexes else table


def stratum_role(strata: Any) -> dict[str, pd.Series]:
    """A label for each combination of the columns' values, missing where any of them is."""
    if strata is None or not (columns := columns_of(strata, "strata")):
        return {}
    place, labels = np.zeros(len(columns[0]), np.int64), np.array([""], object)
    is_missing = np.zeros(len(place), bool)
    for number, column in enumerate(columns):
        codes, values = distinct(column, describe("stratum", column.name))
        texts = np.append(as_text(values).str.removesuffix(" 00:00:00").to_numpy(object), "")
        is_missing |= texts[codes] == ""
        place, pairs = pd.factorize(place * len(texts) + codes % len(texts))
        labels = labels[pairs // len(texts)] + " / " * (number > 0) + texts[pairs % len(texts)]
    merged, labels = pd.factorize(labels)
    strata = pd.Categorical.from_codes(np.where(is_missing, -1, merged[place]), labels)
    name = " × ".join(str(column.name) for column in columns if column.name) or None
    return {"stratum": pd.Series(strata, columns[0].index, name=name)}


def as_one_column(table: pd.DataFrame, role: str, allows_gaps: bool = False) -> pd.Series:
    """A code for each combination of the columns' values, missing where any of them is.

    With ``allows_gaps``, it is missing only where all are, or where a number is infinite.
    """
    codes, blanks = np.zeros(len(table), np.int64), np.zeros(len(table), int)
    for name, column in table.items():
        blank = is_blank(column, describe(role, name))
        is_infinite = blank & column.notna().to_numpy() & types.is_numeric_dtype(column.dtype)
        blanks += np.where(is_infinite, table.shape[1], blank)
        codes = cluster_codes(pd.Series(codes))
        codes[~blank] ^= cluster_codes(column[~blank])
    is_missing = blanks >= (table.shape[1] if allows_gaps else 1)
    return pd.Series(pd.arrays.IntegerArray(codes, is_missing), table.index, name=", ".join(table))


def cut_counts(counts: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Cut each row's count into pieces. Returns each piece's row and its own count."""
    values = counts.to_numpy()
    if wrong := int(((values < 0) | (values != values.round()) | (values > 2**53)).sum()):
        raise InputError(
            f"{describe('frequency', counts.name)} is not a whole number of 0 or more in "
            f"{count_rows(wrong)}. It counts identical rows; give other weights as sample_weight.",
            column=column_of(describe("frequency", counts.name)),
        )
    least = np.clip(MOST_EXPANDED // max(len(values), 1), LEAST_PIECES, USUAL_PIECES)
    wanted = np.ceil(values * (MOST_EXPANDED / max(values.sum(), 1))).clip(min=least)
    pieces = np.minimum(values, wanted).astype(np.int64)
    rows = np.arange(len(values)).repeat(pieces)
    size, spare = np.divmod(values[rows], pieces[rows])
    return rows, size + (np.arange(len(rows)) - (pieces.cumsum() - pieces)[rows] < spare)


def count_losses(roles: Mapping[str, pd.Series], is_lost: np.ndarray) -> pd.DataFrame:
    """The people given and lost in each stratum, cluster and arm. A row with no arm is in none."""
    codes, values = distinct(roles["instrument"], "The instrument")
    if len(values) > MOST_VALUES:  # Such an instrument has no arms.
        codes, values = np.full(len(codes), -1), values[:0]
    arms = np.array([*(str(key_of(value)) for value in values), ""])
    rows = np.ones(len(codes))
    if "frequency" in roles:
        rows = np.nan_to_num(roles["frequency"].to_numpy(float, na_value=0), posinf=0)
    table = pd.DataFrame({"arm": pd.Categorical(arms)[codes], "rows": rows, "lost": rows * is_lost})
    for role in GROUPINGS:
        table[role] = np.full(len(table), BLANK if role in roles else 0)
        if role in roles and (is_there := roles[role].notna().to_numpy()).any():
            table.loc[is_there, role] = cluster_codes(roles[role][is_there])
    return table.groupby([*GROUPINGS, "arm"], observed=True, sort=False).sum().reset_index()
