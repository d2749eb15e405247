"""A summary's findings in plain sentences."""

import math
from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any

from ivdl_torch.inference.comparison import parts_of
from ivdl_torch.inference.estimates import number, percent, rounded
from ivdl_torch.inference.phrases import filled, is_curve, labelled
from ivdl_torch.inference.text import is_usable, shape, variation
from ivdl_torch.inference.verdict import verdict_of
from ivdl_torch.study.labels import say_yes_and_no

MOST_NAMED = 40  # More would bury the answer. The summary lists them all.
ROLES = {
    "outcome": "Outcome",
    "event": "Event",
    "treatment": "Treatment",
    "instrument": "Instrument",
    "running": "Running variable",
    "covariates": "The effect may vary with",
    "controls": "Also adjusted for",
    "stratum": "Strata",
    "absorbed": "Fixed effects",
    "cluster": "Clusters",
    "second_cluster": "Crossed with",
    "weight": "Sampling weights",
    "frequency": "Counts",
}


def question(content: dict[str, Any]) -> str:
    names = labelled(content)
    cause = f"each arm of {names['treatment']}" if "arms" in content else cause_of(content)
    asked = f"What does {cause} do to {names['outcome']}, and for whom?"
    if "cutoff" in content:
        return (
            f"{asked} The answer compares rows just either side of a cutoff in {names['running']}."
        )
    return (
        f"{asked} People chose the treatment, so the answer rests only on the choices that "
        f"{names['instrument']} changed."
    )


def cause_of(content: dict[str, Any]) -> str:
    """The treatment, with its values unless they only say yes and no."""
    name, values = labelled(content)["treatment"], (content["untreated"], content["treated"])
    if content.get("treatment_type") == "dose":
        return f"one more unit of {name}"
    return name if say_yes_and_no(*values) else f"{name} ({values[1]} rather than {values[0]})"


def columns_used(content: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def shown(name: str) -> str:
        return f"{content['labels'][name]} [{name}]" if name in content["labels"] else name

    roles = {role: [name] for role, name in content["columns"].items()}
    roles |= {role: content[role] for role in ("covariates", "controls")}
    roles["instrument"] = list(content.get("instruments", roles["instrument"]))
    roles["absorbed"] = [each["name"] for each in content.get("fixed_effects", {}).get("sets", ())]
    for role, title in ROLES.items():
        if names := roles.get(role):
            more = f", and {len(names) - MOST_NAMED:,} more" * (len(names) > MOST_NAMED)
            yield title, ", ".join(map(shown, names[:MOST_NAMED])) + more


def answer(content: dict[str, Any]) -> Iterator[str]:
    """The verdict, and what it leaves to be said of the treatment's effect."""
    verdict = verdict_of(content)
    if any(each.severity != "minor" for each in verdict.reasons):
        yield verdict.text
    if not verdict.use and "arms" not in content:
        yield verdict.reasons[0]
    yield from (answer_by_arm if content["treatment_type"] == "arms" else answer_for_one)(content)


def answer_for_one(content: dict[str, Any]) -> Iterator[str]:
    outcome, cause, verdict = labelled(content)["outcome"], cause_of(content), verdict_of(content)
    there = " at the cutoff" * ("cutoff" in content)
    if "robust_set" in verdict.use:
        yield (
            f"Among compliers{there}, the average effect of {cause} on {outcome} could be "
            f"{' or '.join(span(*piece) for piece in content['robust_set'])} (95% robust set)."
        )
    if "2sls" in verdict.use:
        yield f"By 2SLS, {cause} {finding(content['comparison']['2sls'], outcome)}"
    if "imputed_late" in verdict.use:
        late = content["fixed_effects"]["rollout"]["late"]
        yield f"Among compliers, against the rows not yet reached, {cause} {finding(late, outcome)}"
    if "late" in verdict.use:
        yield f"Among compliers{there}, {cause} {finding(content['late'], outcome)}"
    if "ate" in verdict.use:
        subject = "it" if "late" in verdict.use else cause
        yield f"Over everyone{there}, {subject} {finding(content['ate'], outcome)}"
    if verdict.has_average:
        if is_curve(content):
            yield shape(content["response"])
        yield variation(content).replace("The variation", "The effect's variation between rows")


def answer_by_arm(content: dict[str, Any]) -> Iterator[str]:
    outcome = labelled(content)["outcome"]
    for part in parts_of(content):
        subject = f"{part['treated']} rather than {part['untreated']}"
        if "ate" in verdict_of(part).use:
            yield f"Over everyone, {subject} {finding(part['ate'], outcome)}"
        else:
            yield f"The effect of {subject} is not known well enough to state: see the warnings."
    for pair in content.get("pairs", []):
        if is_usable(pair, content):
            yield f"Taking {pair['arm']} rather than {pair['against']} {finding(pair, outcome)}"


def terms(cost: Any, budget: float | None) -> str:
    """What the rule on whom to treat takes the treatment to cost."""
    if isinstance(cost, Real):
        words = f"costs {number(float(cost))}, in the same units" if cost else "is free"
    else:
        words = f"costs each row {f'its {cost}' if isinstance(cost, str) else 'its own amount'}"
    return words + (f", with room for {percent(budget)} of rows" if budget else "")


def finding(estimate: dict[str, Any], outcome: str) -> str:
    value, lower, upper = (filled(estimate[key], math.nan) for key in ("value", "lower", "upper"))
    shown = partial(rounded, stderr=estimate["stderr"])
    if lower > 0 or upper < 0:
        ends = " to ".join(map(shown, sorted((abs(lower), abs(upper)))))
        verb = "raises" if value > 0 else "lowers"
        return f"{verb} {outcome} by {shown(abs(value))} on average (95% interval {ends})."
    return (
        f"has an average effect on {outcome} that cannot be told from zero: {shown(value)} "
        f"(95% interval {span(estimate['lower'], estimate['upper'], estimate['stderr'])})."
    )


def span(lower: float | None, upper: float | None, stderr: float | None = None) -> str:
    """A range in words. An end that is ``None`` or infinite is open."""
    ends = (filled(end, math.inf) for end in (lower, upper))
    low, high = (rounded(end, stderr) if math.isfinite(end) else "" for end in ends)
    if low and high:
        return f"{low} to {high}"
    return f"at least {low}" if low else f"at most {high}" if high else "any value"
