"""Averages within groups of rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ivdl_torch.errors import InputError, warn
from ivdl_torch.inference.estimates import FALSE_ALARMS, WEAK, as_row, percent, t_statistic
from ivdl_torch.inference.joint import equality_p_value, influence
from ivdl_torch.inference.moments import Moments, average, effect_allowance, in_late_score
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.spillover import own_strength, spillover, with_spillover
from ivdl_torch.settings import check_count
from ivdl_torch.study.features import kind_of, read_numbers
from ivdl_torch.study.inputs import as_text, distinct, quote

MOST_GROUPS = 200  # More are surely a number that was meant to be cut.
# Between the weighted sizes of a group's two arms. Less would warn of what biases little.
MOST_GAP = 0.2
# The part of a difference that small strata may hide unsaid. The nuisances restore much of it for
# a column that they saw.
MOST_BLUR, MOST_FITTED_BLUR = 0.05, 0.15


def ate_row(rows: pd.DataFrame, alpha: float) -> dict[str, Any]:
    # The ATE needs δ to be far from zero, but not to keep one sign.
    reach = rows["uptake_score"] * np.sign(rows["compliance"])
    moments = Moments.of(rows, rows["effect_score"], reach, rows["effect"])
    moments = moments.allowing(rows, effect_allowance(rows))
    strength = t_statistic(moments.mean(1)) ** 2
    return as_row(moments.mean(0), alpha) | {"strength": strength, "predicted": moments.means[2]}


def late_row(rows: pd.DataFrame, alpha: float) -> dict[str, Any]:
    moments = Moments.of(rows, rows["outcome_score"], rows["uptake_score"])
    late = moments.allowing(rows, in_late_score(rows, "allowance")).ratio()
    return as_row(late, alpha) | {"strength": late.strength, "robust_set": late.robust_set(alpha)}


def tabulate(scored: Scored, by: Any, bins: int | None, kind: str, alpha: float) -> pd.DataFrame:
    """The ``ate`` or the ``late`` for each combination of the keys. Missing keys are a group."""
    scores, keys = scored.scores, scored.grouping(by)
    if bins is not None:
        check_count("bins", bins, 1, MOST_GROUPS)
    columns = [group_labels(column, bins).set_axis(scores.index) for _, column in keys.items()]
    group = scores.groupby(columns, dropna=False, observed=True).ngroup().to_numpy()
    _, firsts = np.unique(group, return_index=True)
    if len(firsts) > MOST_GROUPS:
        raise InputError(
            f"by makes {len(firsts):,} groups; the limit is {MOST_GROUPS}. Pass bins to cut a "
            "number into ranges, or merge levels."
        )
    total = scores["weight"].sum()
    parts = [within_cluster(rows) for _, rows in scores.groupby(group)]
    labels = [column.iloc[firsts] for column in columns]
    row, score = {"ate": (ate_row, "effect_score"), "late": (late_row, "outcome_score")}[kind]
    measured = jointly(scored, group, parts, score) if scored.schema.level_columns else parts
    entries, influences = [], []
    for own, rows in zip(parts, measured, strict=True):
        entries.append({"rows": len(own), "share": own["weight"].sum() / total, **row(rows, alpha)})
        influences.append(influence(rows, kind))
    table = pd.DataFrame(entries, labels if len(labels) > 1 else pd.Index(labels[0]))
    table["stderr"] = table["stderr"].mask(table["value"].isna(), np.inf)
    degrees = [Moments.of(rows).degrees for rows in parts]
    whole = Moments.of(scores).degrees if all("cluster" in rows for rows in parts) else np.inf
    table["difference_p_value"] = equality_p_value(table, influences, degrees, whole)
    for sentence in (*warnings_about(table, parts), *blurred(scored, keys, group)):
        warn(sentence)
    return table


def jointly(
    scored: Scored, group: np.ndarray, parts: list[pd.DataFrame], score: str
) -> Iterator[pd.DataFrame]:
    """Each group with what fixed effects carry over. One that they leave unmoved has no score."""
    marks = group[:, None] == np.arange(len(parts))
    is_moved = own_strength(scored, marks) >= WEAK
    added = iter(spillover(scored, marks[:, is_moved], score).T)
    for rows, is_inside, is_measured in zip(parts, marks.T, is_moved, strict=True):
        if is_measured:
            yield with_spillover(scored.scores, is_inside, score, next(added))
        else:
            yield rows.assign(uptake_score=0.0, **{score: np.nan})


def within_cluster(rows: pd.DataFrame) -> pd.DataFrame:
    """A group that is one cluster is measured from within, if it holds both arms."""
    counted = rows[rows["weight"] > 0]
    for name in ("second_cluster", "cluster"):
        if name in rows and counted[name].nunique() == 1 and counted["instrument"].nunique() == 2:
            rows = rows.drop(columns=name).rename(columns={"second_cluster": "cluster"})
    return rows


def group_labels(column: pd.Series, bins: int | None) -> pd.Series:
    """The column as the fit read it, and cut at its quantiles if it has over ``bins`` values."""
    subject = f"The grouping {column.name!r}"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind in "OU":
        kind = kind_of(column, subject)
        if kind in ("category", None):
            codes, values = distinct(column, subject)
            text = as_text(values)
            spelling = text.groupby(text.map(str.casefold)).transform("first").where(text != "")
            return spelling.reindex(codes).rename(column.name)
        column = pd.Series(read_numbers(column, str(kind), subject), name=column.name)
        column = pd.to_datetime(column, unit="D") if kind == "date" else column
    if bins is None or types.is_bool_dtype(column) or column.nunique() <= bins:
        return column
    return pd.qcut(column, bins, duplicates="drop")


def warnings_about(table: pd.DataFrame, parts: list[pd.DataFrame]) -> Iterator[str]:
    is_alone = np.array([Moments.of(rows).units < 2 for rows in parts])
    if is_alone.any():
        yield (
            f"{is_alone.sum()} of {len(table)} groups, such as {quote(table.index[is_alone][0])}, "
            "are one cluster with one value of the instrument, a stratum that was left out, or a "
            "single row. They have no interval. Merge groups."
        )
    strength = table["strength"][~is_alone]
    if weak := int((strength < WEAK).sum()):
        yield (
            f"The instrument is weak in {weak} of {len(table)} groups (F = {strength.min():.1f} "
            f"for {quote(strength.idxmin())}; {WEAK} is the usual minimum), so their intervals "
            "may mislead. Merge groups, or report the robust_set of late_by."
        )
    for label, rows in zip(table.index, parts, strict=True):
        # Once weighted, the two arms are of one size in any group that the covariates explain.
        gap = average(rows, np.where(rows["instrument"], 1, -1) * rows["instrument_weight"])
        if abs(gap.value) > MOST_GAP and gap.p_value < FALSE_ALARMS / len(parts):
            share, expected = (
                average(rows, rows[name]).value for name in ("instrument", "propensity")
            )
            found = f"{percent(share)} of its rows have it, and the fit expects {percent(expected)}"
            if "tilt" in rows:
                found = f"it pushes its rows {'up' if gap.value > 0 else 'down'} on average"
            yield (
                f"The instrument is not random within the group {quote(label)}: {found}. Its "
                "estimate is biased. Group only by what was fixed before the instrument, never by "
                "the treatment, and add that column to the controls."
            )
            return


def blurred(scored: Scored, keys: pd.DataFrame, group: np.ndarray) -> Iterator[str]:
    """A stratum's mean carries a part of each row's unexplained effect over to the others."""
    rows = scored.scores
    if "stratum" not in rows:
        return
    is_mixed = pd.Series(group).groupby(rows["stratum"].to_numpy()).transform("nunique") > 1
    share = average(rows, (1 - 1 / rows["inflation"]) * is_mixed.to_numpy()).value
    names, is_fitted = ", ".join(map(repr, keys)), keys.columns.isin(list(scored.covariates)).all()
    if share > (MOST_FITTED_BLUR if is_fitted else MOST_BLUR):
        remedy = "Read them as the least that they may be, or group whole strata."
        yield (
            f"The values of {names} cut across small strata, so differences by them are "
            f"understated, by up to {share:.0%}, and their intervals miss too often. "
            + (remedy if is_fitted else "Add them to the controls, and group by their names.")
        )
