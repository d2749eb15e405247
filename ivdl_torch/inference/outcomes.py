"""The table of several outcomes, from a summary's content."""

from typing import Any

import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.inference.comparison import escaped, estimates_of, parts_of, tabulated
from ivdl_torch.inference.estimates import as_row, rounded
from ivdl_torch.inference.verdict import verdict_of
from ivdl_torch.settings import check_choice

HEADER = ["Outcome", "Estimate", "Standard error", "95% interval", "p", "Adjusted p"]


def outcome_table(content: dict[str, Any], average: str, alpha: float) -> pd.DataFrame:
    check_choice("average", average, ("ate", "late"))
    if average not in content["adjusted_p_values"]:
        raise InputError("Arms have no LATE. Ask for the average 'ate'.")
    has_arms = any("arms" in own for own in content["outcomes"].values())
    rows = {
        (name, part["treated"]) if has_arms else name: as_row(estimates_of(part)[average], alpha)
        for name, own in content["outcomes"].items()
        for part in parts_of(own)
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.index.names = ["outcome", "arm"] if has_arms else ["outcome"]
    table.attrs["verdict"] = verdict_of(content).text
    return table.assign(adjusted_p_value=content["adjusted_p_values"][average])


def printed_outcomes(content: dict[str, Any], average: str) -> list[list[str]]:
    """The cells under the `HEADER`."""
    rows, parts = [], (part for own in content["outcomes"].values() for part in parts_of(own))
    for (key, row), part in zip(
        outcome_table(content, average, 0.05).iterrows(), parts, strict=True
    ):
        name, *arm = key if isinstance(key, tuple) else [key]
        title = ": ".join([content["outcomes"][name]["labels"].get(name, name), *arm])
        value, stderr, lower, upper = (rounded(each, row["stderr"]) for each in row.iloc[:4])
        chances = ("< 0.001" if each < 0.001 else f"{each:.3f}" for each in row.iloc[4:])
        rows.append(
            [title, value + verdict_of(part).mark(average), stderr, f"{lower} to {upper}", *chances]
        )
    return rows


def exported_outcomes(content: dict[str, Any], style: str) -> str:
    """Each average of each outcome, in one of tabulate's styles."""
    rows = [
        [f"{escaped(title, style)} ({average.upper()})", *cells]
        for average in content["adjusted_p_values"]
        for title, *cells in printed_outcomes(content, average)
    ]
    sides = ["left", *["right"] * (len(HEADER) - 1)]
    return tabulated(rows, HEADER, style, sides)
