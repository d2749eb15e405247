"""The summary's lines on how far a fit can be trusted."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from ivdl_torch.inference.estimates import number, percent, rounded
from ivdl_torch.inference.moments import SAMPLE_ROWS
from ivdl_torch.inference.phrases import DOUBTED, Line, chance, estimate, filled, movement, span
from ivdl_torch.inference.verdict import verdict_of


def checks(content: dict[str, Any]) -> Iterator[Line]:
    found = content["diagnostics"]
    strength = filled(found["strength"], math.inf)
    statistic = f"F = {number(strength)}" if strength < 1e6 else "F over a million"
    moves = movement(found["first_stage"], content.get("treatment_type"))
    moves += ", from the rows that it pushes down to those it pushes up" * (
        "instruments" in content
    )
    yield "Instrument", f"moves {moves} ({statistic}); δ from {span(found['compliance'])}"
    for name, stage in content.get("first_stage", {}).items():
        points = (
            f"{at['group']}: {rounded(at['value'], at['stderr'], 1)}" for at in stage["points"]
        )
        by = f"{name}, ranked by its push" if stage["grouping"] == "rank" else name
        yield "First stage", f"net treatment by {by}, {'; '.join(points)}"
    if test := content.get("overidentification"):
        ranges = ", ".join(
            rounded(filled(r["value"], math.nan), r["stderr"]) for r in test["ranges"]
        )
        yield "Along its range", f"the effect is {ranges} ({chance(test)} against one for all)"
    arms = " and ".join(f"{size:,.0f}" for size in found["effective_size"]["arms"])
    if "fixed_effects" in content:
        yield from trends(content)
    else:
        yield from (continuity if "cutoff" in content else adjustment)(content, arms)
    names = {"propensity_clipped": "propensity", "weight_clipped": "weight"}
    clipped = [
        f"{names.get(flag, 'δ')} on {count:,} rows ({percent(count / content['n_rows'])})"
        for flag, count in found["clipped"].items()
        if count
    ]
    yield "Clipped", ", ".join(clipped) or "nothing"
    if "robust_set" not in verdict_of(content).ruled_out:
        yield from direct_effect(content)
        yield from hidden_cause(content)


def direct_effect(content: dict[str, Any]) -> Iterator[Line]:
    """How large a breach of the exclusion restriction would overturn the LATE."""
    if not (direct := content["diagnostics"]["direct_effect"]):
        return
    shown = partial(rounded, stderr=content.get("comparison", {}).get("itt", {}).get("stderr"))
    words = f"a direct effect of {shown(direct['to_zero'])} would erase the LATE"
    if direct["to_insignificance"]:
        words += f", and {shown(direct['to_insignificance'])} its significance"
    yield "Sensitivity", words


def hidden_cause(content: dict[str, Any]) -> Iterator[Line]:
    """How strong an unrecorded confounder of the instrument would overturn the LATE."""
    if not (found := content.get("sensitivity")) or found["robustness_value"] is None:
        return
    words = f"partial R² of {percent(found['robustness_value'])} could erase the LATE"
    if found["robustness_value_of_interval"]:
        words += f", and {percent(found['robustness_value_of_interval'])} its significance"
    if column := found["strongest"]:
        words += (
            f". One like the strongest recorded column, {column['column']}, has "
            f"{percent(column['instrument'])} with the instrument and {percent(column['outcome'])} "
            f"with the outcome; erasing the LATE takes {column['times']:,.1f} times that."
        )
    yield "Hidden confounder", words


def adjustment(content: dict[str, Any], arms: str) -> Iterator[Line]:
    """How well the nuisances make the instrument's values alike."""
    found = content["diagnostics"]
    yield "Overlap", f"propensity from {span(found['overlap'])}; effective rows by arm {arms}"
    if found["balance"]:
        raw, weighted = (
            max(abs(gap[key]) for gap in found["balance"]) for key in ("raw", "weighted")
        )
        gaps = f"largest gap {raw:.2f} standard deviations, {weighted:.2f} once weighted"
        yield "Balance", gaps + " (in a sample)" * (content["n_rows"] > SAMPLE_ROWS)
    fits = ((name, fit["r_squared"]) for name, fit in found["nuisance_fit"].items())
    yield "Held-out R²", ", ".join(f"{name} {fit:z.2f}" for name, fit in fits if fit is not None)
    leftover, is_blind = found.get("leftover_confounding"), "encoder" in content["choices"]
    if leftover and leftover["columns"]:
        yield "Confounding", f"left over in {', '.join(leftover['columns'])}"
    elif leftover and leftover["rows"] and not is_blind:
        yield "Confounding", "none found left over by the nuisances"


def continuity(content: dict[str, Any], arms: str) -> Iterator[Line]:
    """Whether anything but the treatment changes at a cutoff."""
    yield "Effective rows", f"{arms}, below and above the cutoff"
    gap = content["cutoff"]["bunching"]
    share = percent(min(max((1 + gap["value"]) / 2, 0), 1))
    yield "Bunching", f"{share} of the rows at the cutoff are above it ({chance(gap)} against half)"
    if jumps := content["diagnostics"]["balance"]:
        clear = sum(each["clear"] for each in jumps) or "none"
        largest = f"{abs(jumps[0]['weighted']):.2f} standard deviations, in {jumps[0]['feature']}"
        yield "Covariates' jumps", f"largest {largest}; {clear} of {len(jumps)} beyond chance"


def trends(content: dict[str, Any]) -> Iterator[Line]:
    """The event study, if the panel is a roll-out."""
    if not (rollout := content["fixed_effects"]["rollout"]):
        if "instruments" not in content:
            yield "Pre-trends", "not tested: the instrument is no roll-out over ordered periods"
        return
    forms = ((point["time"], point["reduced_form"]) for point in rollout["points"])
    shown = (f"{at}: {rounded(filled(own['value'], math.nan), own['stderr'])}" for at, own in forms)
    yield (
        "Event study",
        f"reduced form by {rollout['period']} since the instrument began, {'; '.join(shown)}",
    )
    if test := rollout["pre_trends"]:
        found = "differ from zero" if test["p_value"] < 0.05 else "cannot be told from zero"
        yield "Pre-trends", f"the {test['periods'] + 1} periods before {found} ({chance(test)})"
    else:
        yield "Pre-trends", "cannot be tested: too few periods before adoption, or too few units"
    source = f"against rows not yet reached; {rollout['rows']:,} rows in all"
    doubt = verdict_of(content).mark("imputed_late", DOUBTED)
    yield "Imputed LATE", f"{estimate(rollout['late'])}, {source}{doubt}"


def learning(content: dict[str, Any]) -> Iterator[Line]:
    """What the models left unlearnt. A summary of format 1 or 2 does not say."""
    if "bias" in content:
        yield "Nuisances' bias", bias(content)
    if content.get("starved"):
        stages = " and ".join(content["starved"])
        yield "Effort", f"ran out while the {stages} models had more to learn; raise effort"


def bias(content: dict[str, Any]) -> str:
    """What was corrected and allowed, or why nothing was."""
    found, name = content["bias"], "late" if "late" in content else "ate"
    if "fixed_effects" in content:
        return "not measured beside fixed effects, so the errors allow for none"
    if "cutoff" in content:
        return "none to correct; the averages and their errors allow for bends in the trends"
    if found["status"] == "known":
        source = "strata's shares are" if content["strata"] else "given values are"
        return f"none to correct, if the {source} the true propensity"
    if found["status"] == "unmeasured":
        return "cannot be measured for these nuisances, so the errors allow for none"
    blind = ", though X itself cannot be checked" * ("encoder" in content["choices"])
    own = found[name]
    if not own["allowance"]:
        return f"none measured in the {name.upper()}, so its error is that of sampling alone{blind}"
    correction, allowance, sampling = (
        rounded(filled(own[key], math.nan), content[name]["stderr"])
        for key in ("correction", "allowance", "sampling_stderr")
    )
    return (
        f"{name.upper()} corrected by {correction}; its error allows {allowance} for the rest, "
        f"beside {sampling} for sampling{blind}"
    )
