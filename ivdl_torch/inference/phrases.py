"""The words and small questions that the summary, the warnings and the report share."""

import math
from typing import Any

from ivdl_torch.inference.estimates import describe, number, rounded

Line = tuple[str, str]
DOUBTED = "; not reliable"


def labelled(content: dict[str, Any]) -> dict[str, str]:
    """What to call the column in each role."""
    names = {role: content.get("labels", {}).get(n, n) for role, n in content["columns"].items()}
    if horizon := content.get("incomplete", {}).get("horizon"):
        is_mean, time = content["incomplete"]["survival"] == "restricted_mean", names["outcome"]
        names["outcome"] = f"{time} up to" if is_mean else f"the chance that {time} passes"
        names["outcome"] += f" {horizon:g}"
    return names


def movement(size: float, treatment_type: str | None) -> str:
    """What a first stage of this size moves, and how far."""
    if treatment_type == "dose":
        return f"the dose by {number(size)}"
    return f"treatment by {100 * size:.1f} points"


def chance(test: dict[str, Any]) -> str:
    return "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.2g}"


def estimate(record: dict[str, float | None]) -> str:
    blanks = {"value": math.nan, "stderr": math.inf, "lower": -math.inf, "upper": math.inf}
    return describe(**{name: filled(record[name], blank) for name, blank in blanks.items()})


def span(spread: dict[str, float], stderr: float | None = None) -> str:
    return f"{rounded(spread['low'], stderr)} to {rounded(spread['high'], stderr)}"


def filled(value: float | None, blank: float) -> float:
    """Restore a number that strict JSON could not hold."""
    return blank if value is None else value


def is_curve(content: dict[str, Any]) -> bool:
    return content.get("response", {}).get("linearity_p_value") is not None


def is_mostly_allowance(content: dict[str, Any]) -> bool:
    """Whether the leading average's error owes more to the nuisances' bias than to sampling."""
    own = content.get("bias", {}).get("late" if "late" in content else "ate")
    return bool(own) and filled(own["allowance"], 0) > filled(own["sampling_stderr"], math.inf)
