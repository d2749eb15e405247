"""OLS, 2SLS, the intention to treat, the LATE and the ATE, side by side."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from ivdl_torch.errors import InputError
from ivdl_torch.inference.estimates import Estimate, as_record, as_row, number, percent, rounded
from ivdl_torch.inference.moments import Moments
from ivdl_torch.inference.totals import Totals
from ivdl_torch.inference.verdict import verdict_of

TITLES = {
    "ols": "OLS",
    "2sls": "2SLS",
    "itt": "Intention to treat",
    "late": "Compliers (LATE)",
    "ate": "Everyone (ATE)",
}
CONTEXT = ("uptake_0", "uptake_1", "untreated_mean", "control_mean")
GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
    *("lambda", "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "phi", "chi", "psi", "omega"),
)
LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\`{}", "∞": r"$\infty$"}
    | {"−": "$-$", "≥": r"$\geq$", "≤": r"$\leq$", "≈": r"$\approx$", "†": r"$^\dagger$"}
    | {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστφχψω", GREEK, strict=True)}
    | {"Δ": r"$\Delta$"}
)


def linear_moments(rows: pd.DataFrame) -> Moments:
    """From a frame as `ivdl_torch.stages.linear.linear_frames` gives it."""
    y, a, z = (rows[name].to_numpy() for name in "yaz")
    pairs = ((name, other) for name in ("ols", "2sls") for other in (f"{name}_y", "net_a"))
    slopes = [rows[name].to_numpy() * rows[other].to_numpy() for name, other in pairs]
    levels = a * (1 - z), a * z, y * (1 - a), y * (1 - z)
    return Moments.of(rows, *slopes, *levels, 1 - z, z, 1 - a, 1 - z)


def comparison(
    linear: Moments, rank: int, n_rows: int, totals: Totals, undefined: Collection[str]
) -> dict[str, Any]:
    """The summary's ``comparison``. The linear errors are HC1, or CR1 with clusters."""
    spare = n_rows - rank - 1
    factor = (n_rows - math.isfinite(linear.degrees)) / spare if spare > 0 else math.inf
    ols, two_stage = (linear.ratio(first, first + 1) for first in (0, 2))
    slopes = [replace(each, stderr=each.stderr * factor**0.5) for each in (ols, two_stage)]
    estimates = *slopes, totals.late().reduced_form, totals.late(), totals.ate()
    records = [as_record(each) | {"degrees": each.degrees} for each in estimates]
    _, levels, shares = linear.means.reshape(3, 4)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = dict(zip([*TITLES, *CONTEXT], [*records, *levels / shares], strict=True))
    return {name: entry for name, entry in found.items() if name not in undefined}


def parts_of(content: dict[str, Any]) -> list[dict[str, Any]]:
    """A summary's content for each effect: itself, or that of each of its arms."""
    return list(content["arms"].values()) if "arms" in content else [content]


def estimates_of(content: dict[str, Any]) -> dict[str, Estimate]:
    if "comparison" not in content:
        raise InputError("This model was saved before it could compare. Fit it again.")
    blanks = {"value": math.nan, "stderr": math.inf, "degrees": math.inf}
    records = {
        name: content["comparison"][name] for name in TITLES if name in content["comparison"]
    }
    return {
        name: Estimate(
            *(blank if record[key] is None else record[key] for key, blank in blanks.items())
        )
        for name, record in records.items()
    }


def comparison_table(content: dict[str, Any], alpha: float) -> pd.DataFrame:
    rows = {name: as_row(estimate, alpha) for name, estimate in estimates_of(content).items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimate")
    return table.assign(**{k: v for k, v in content["comparison"].items() if k in CONTEXT})


def printed_rows(content: dict[str, Any], digits: int = 2) -> list[list[str]]:
    """Each estimate's title, value, error and interval, to so many digits of its error."""
    rows, verdict = [], verdict_of(content)
    for name, each in estimates_of(content).items():
        values = each.value, each.stderr, *each.interval()
        value, stderr, lower, upper = (rounded(v, each.stderr, digits) for v in values)
        rows.append([TITLES[name] + verdict.mark(name), value, stderr, f"{lower} to {upper}"])
    return rows


def printed_context(content: dict[str, Any]) -> list[list[str]]:
    found, (zero, one) = content["comparison"], content["instrument_values"]
    is_dose = content.get("treatment_type") == "dose"
    uptake, shown = ("Mean dose", number) if is_dose else ("Uptake", percent)
    lines = {
        "uptake_0": (f"{uptake} where the instrument is {zero}", shown),
        "uptake_1": (f"{uptake} where the instrument is {one}", shown),
        "untreated_mean": ("Mean outcome of the untreated", number),
        "control_mean": (f"Mean outcome where the instrument is {zero}", number),
    }
    return [
        [title, "undefined" if found[name] is None else form(found[name])]
        for name, (title, form) in lines.items()
        if name in found
    ]


def escaped(text: str, style: str) -> str:
    """One line that stays text in Markdown. For LaTeX, tabulate does the rest."""
    text = " ".join(text.split())
    return re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", text) if style == "pipe" else text


def as_text(words: str, style: str) -> str:
    """One line that stays text in Markdown or LaTeX, outside tabulate's care."""
    line = escaped(words, style)
    return line.translate(LATEX) if style.startswith("latex") else line


def tabulated(rows: list[list[str]], header: Any, style: str, sides: Sequence[str]) -> str:
    """tabulate escapes LaTeX's special characters, but not the symbols that pdfLaTeX lacks."""
    table = tabulate(rows, header, style, disable_numparse=True, colalign=sides) + "\n"
    symbols = {code: text for code, text in LATEX.items() if not chr(code).isascii()}
    return table.translate(symbols) if style.startswith("latex") else table


def exported(content: dict[str, Any], style: str) -> str:
    """The table in one of tabulate's styles."""
    counts = {"Rows": content["n_rows"], "Clusters": content["n_clusters"]}
    rows = [
        [f"{part['treated']}: {title}" if "arms" in content else title, *cells]
        for part in parts_of(content)
        for title, *cells in printed_rows(part, digits=3) + printed_context(part)
    ]
    rows += [[name, f"{count:,}"] for name, count in counts.items() if count]
    name = content["columns"]["outcome"]
    rows.insert(
        0, [content["labels"].get(name, name), "Estimate", "Standard error", "95% interval"]
    )
    for row in rows:
        row[0] = escaped(row[0], style)
    sides = ("left", "right", "right", "right")
    cells = [row + [""] * (len(sides) - len(row)) for row in rows]
    return tabulated(cells, "firstrow", style, sides)
