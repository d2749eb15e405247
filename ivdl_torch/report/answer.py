"""A summary's findings in plain sentences."""

import math
from collections.abc import Iterator
from typing import Any

from ivdl_torch.inference.cautions import WEAK
from ivdl_torch.inference.estimates import number, percent
from ivdl_torch.inference.text import filled, variation


def answer(content: dict[str, Any]) -> Iterator[str]:
    """What the treatment does: among compliers, over everyone, and from row to row."""
    columns, found = content["columns"], content["diagnostics"]
    outcome = columns["outcome"]
    cause = f"{columns['treatment']} being {content['treated']} rather than {content['untreated']}"
    if is_weak(content):
        yield (
            f"The instrument, {columns['instrument']}, moves the treatment too little for the "
            f"usual intervals to hold. Among compliers, the data allow the average effect on "
            f"{outcome} of {cause} to be {robust_set(content)}. Do not rely on the other figures."
        )
    else:
        compliers = f"Among compliers, whose treatment is decided by {columns['instrument']}"
        yield f"{compliers}, {cause} {finding(content['late'], outcome)}"
        everyone = f"Over everyone, it {finding(content['ate'], outcome)}"
        if (share := found["compliance"]["floored_share"]) >= 0.005:
            everyone += (
                f" This includes {percent(share)} of rows that the instrument barely moves, "
                "whose effects are extrapolated."
            )
        yield everyone
    if content["units"] == "risk difference":
        yield "Effects are risk differences: 0.1 is ten percentage points."
    yield variation(content).replace("The variation", "The variation in the effect between rows")


def is_weak(content: dict[str, Any]) -> bool:
    return filled(content["diagnostics"]["strength"], math.inf) < WEAK


def finding(estimate: dict[str, Any], outcome: str) -> str:
    value, lower, upper = (filled(estimate[key], math.nan) for key in ("value", "lower", "upper"))
    if lower > 0 or upper < 0:
        ends = " to ".join(map(number, sorted((abs(lower), abs(upper)))))
        verb = "raises" if value > 0 else "lowers"
        return f"{verb} {outcome} by {number(abs(value))} on average (95% interval {ends})."
    return (
        f"has an average effect on {outcome} that cannot be told from zero: {number(value)} "
        f"(95% interval {span(estimate['lower'], estimate['upper'])})."
    )


def robust_set(content: dict[str, Any]) -> str:
    return " or ".join(span(*piece) for piece in content["robust_set"])


def span(lower: float | None, upper: float | None) -> str:
    """A range in words. An end that is ``None`` or infinite is open."""
    low, high = (
        number(end) if math.isfinite(filled(end, math.inf)) else "" for end in (lower, upper)
    )
    if low and high:
        return f"{low} to {high}"
    return f"at least {low}" if low else f"at most {high}" if high else "any value"
