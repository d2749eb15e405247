"""A summary's findings in plain sentences."""

import math
from collections.abc import Iterator
from typing import Any

from ivdl_torch.checks.cautions import about_confounding
from ivdl_torch.inference.estimates import WEAK, number
from ivdl_torch.inference.text import filled, found_leftover, variation


def answer(content: dict[str, Any]) -> Iterator[str]:
    """What the treatment does: among compliers, over everyone, and from row to row."""
    names, doubted = content["columns"], doubts(content)
    outcome = names["outcome"]
    cause = f"{names['treatment']} ({content['treated']} rather than {content['untreated']})"
    yield from about_confounding(content["diagnostics"])
    if is_weak(content):
        yield "The instrument is weak, so the usual estimates and intervals cannot be trusted."
        yield (
            f"Among compliers, the average effect of {cause} on {outcome} could be "
            f"{' or '.join(span(*piece) for piece in content['robust_set'])} (95% robust set)."
        )
        return
    if found_leftover(content["diagnostics"]):
        late, ate = (number(filled(content[key]["value"], math.nan)) for key in ("late", "ate"))
        yield (
            f"With that bias in them, the estimates of the effect of {cause} on {outcome} are "
            f"{late} among compliers and {ate} over everyone."
        )
        return
    if "late" in doubted:
        yield "The instrument pushes some rows the opposite way, so the LATE is no one's average."
    else:
        yield f"Among compliers, {cause} {finding(content['late'], outcome)}"
    if "ate" in doubted:
        yield "The instrument barely moves some rows, so the average over everyone is not known."
    else:
        subject = cause if "late" in doubted else "it"
        yield f"Over everyone, {subject} {finding(content['ate'], outcome)}"
    yield variation(content).replace("The variation", "The effect's variation between rows")


def doubts(content: dict[str, Any]) -> set[str]:
    """The averages that should not be stated as findings."""
    reasons = {
        "late": content["diagnostics"]["compliance"]["changes_sign"],
        "ate": any(text.startswith("The ATE is not identified") for text in content["warnings"]),
    }
    both = is_weak(content) or found_leftover(content["diagnostics"])
    return {name for name, is_doubted in reasons.items() if is_doubted or both}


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


def span(lower: float | None, upper: float | None) -> str:
    """A range in words. An end that is ``None`` or infinite is open."""
    ends = (filled(end, math.inf) for end in (lower, upper))
    low, high = (number(end) if math.isfinite(end) else "" for end in ends)
    if low and high:
        return f"{low} to {high}"
    return f"at least {low}" if low else f"at most {high}" if high else "any value"
