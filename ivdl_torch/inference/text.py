"""A summary's content as text for an applied researcher."""

import math
import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

from ivdl_torch.inference.comparison import parts_of, printed_context
from ivdl_torch.inference.estimates import WEAK, describe, number, percent, rounded
from ivdl_torch.inference.moments import SAMPLE_ROWS
from ivdl_torch.inference.outcomes import exported_outcomes
from ivdl_torch.study.labels import say_yes_and_no
from ivdl_torch.study.strata import LEAST_STRATUM

Line = tuple[str, str]
WIDTH, NAMED = 100, 5
FEW_LINES = "undefined, with fewer instruments than effects. Give offers as labels, not numbers."


def render(content: dict[str, Any]) -> str:
    if "outcomes" in content:
        return render_outcomes(content)
    blocks = [list(study(content))]
    for part in parts_of(content):
        heading = [("Arm", f"{part['treated']} against {part['untreated']}"), model(part)]
        blocks += [heading * ("arms" in content) + list(findings(part))]
        blocks += [list(beside(part)), list(checks(part))]
    blocks += [list(pairs(content)), [("Warning", warning) for warning in content["warnings"]]]
    return "\n\n".join("\n".join(wrap(*line) for line in block) for block in blocks if block)


def render_outcomes(content: dict[str, Any]) -> str:
    first = next(iter(content["outcomes"].values()))
    names = first["columns"] | {"outcome": f"{len(content['outcomes'])} outcomes"}
    shared = study(first | {"columns": names, "n_left_out": content.get("n_left_out")})
    lines = [line for line in shared if line[0] not in ("Scale", "Missing outcomes", "Model")]
    if len({own["n_rows"] for own in content["outcomes"].values()}) > 1:
        counts = (f"{name} {own['n_rows']:,}" for name, own in content["outcomes"].items())
        lines = [(key, ", ".join(counts) if key == "Rows" else words) for key, words in lines]
    lost = {
        name: own["incomplete"] for name, own in content["outcomes"].items() if "incomplete" in own
    }
    lines += [("Missing outcomes", f"{name}: {follow_up(each)}") for name, each in lost.items()]
    warnings = "\n".join(wrap("Warning", warning) for warning in content["warnings"])
    blocks = (
        "\n".join(wrap(*line) for line in lines),
        exported_outcomes(content, "simple"),
        warnings,
    )
    return "\n\n".join(block.rstrip() for block in blocks if block)


def wrap(label: str, text: str) -> str:
    start = f"{label:<18}"
    indent = " " * len(start)
    return textwrap.fill(
        text, WIDTH, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False
    )


def study(content: dict[str, Any]) -> Iterator[Line]:
    columns = labelled(content)
    treated = ", ".join(part["treated"] for part in parts_of(content))
    treatment = f"{columns['treatment']} ({treated} against {content['untreated']})"
    if content.get("treatment_type") == "dose":
        treatment = f"one more unit of {columns['treatment']}"
    instrument, sides = columns["instrument"], content.get("instrument_values")
    if sides and "instruments" not in content and not say_yes_and_no(*sides):
        instrument += f" ({sides[1]} against {sides[0]})"
    yield "Effect", f"of {treatment} on {columns['outcome']}; instrument {instrument}"
    if words := " ".join(for_whom(content)):
        yield "For whom", words
    if read := content.get("instruments"):
        shown = [f"{name} as {how}" for name, how in read.items()]
        yield "Instrument read", ", ".join(shown[: 2 * NAMED]) + ", ..." * bool(shown[2 * NAMED :])
    if content["units"].startswith("risk"):
        yield "Scale", content["units"]
    rows = f"{content['n_rows']:,}"
    if content["n_clusters"] is not None:
        rows += f" in {content['n_clusters']:,} clusters"
    if content.get("n_second_clusters"):
        rows += f" by {content['n_second_clusters']:,}"
    if "frequency" in columns:
        rows += f", counted by {columns['frequency']}"
    if columns.get("weight") is not None:
        rows += f", weighted by {columns['weight']}"
    if content["n_dropped"]:
        rows += f" ({content['n_dropped']:,} more dropped for missing values)"
    if content.get("n_left_out"):  # only the train command selects rows
        rows += f" ({content['n_left_out']:,} more left out by keep_rows)"
    yield "Rows", rows
    if lost := content.get("incomplete"):
        yield "Censored" if "horizon" in lost else "Missing outcomes", follow_up(lost)
    if strata := content.get("strata"):
        names = ", ".join(strata["names_left_out"][:NAMED]) + ", ..." * (strata["left_out"] > NAMED)
        left_out = (
            f"; {strata['left_out']:,} with one value of the instrument, and their "
            f"{strata['rows_left_out']:,} rows, are left out{': ' * bool(names)}{names}"
        )
        source = columns.get("stratum") or f"{' × '.join(strata['found_in'])}, found from the odds"
        yield "Strata", f"{strata['count']:,}, by {source}{left_out * bool(strata['left_out'])}"
    if panel := content.get("fixed_effects"):
        sets = ", ".join(f"{each['name']} ({each['levels']:,} levels)" for each in panel["sets"])
        alone = f"{panel['singletons']:,} singletons, alone in a level, have no say"
        yield "Absorbed", f"{sets}; {alone if panel['singletons'] else 'no singletons'}"
    if cut := content.get("cutoff"):
        source = "chosen for the least mean squared error" if cut["is_chosen"] else "as given"
        window = f"bandwidth {number(cut['bandwidth'])}, {source}"
        yield "Cutoff", f"{window}; the rows are those within it, of {cut['rows_given']:,}"
    yield "Design", content["design"]
    if "choices" in content:
        yield model(content)


def follow_up(lost: dict[str, Any]) -> str:
    when = " before the horizon" * ("horizon" in lost)
    if not lost["rows"]:
        return f"no rows{when}"
    return (
        f"{lost['rows']:,} rows{when} ({percent(lost['share'])}), kept and weighed for; the chance "
        f"of being seen was clipped for {percent(lost['clipped_share'])}. This assumes that the "
        "loss is as good as random given the columns, the instrument and the treatment."
    )


def model(content: dict[str, Any]) -> Line:
    choices = content["choices"].items()
    return "Model", "; ".join(f"{name} {choice(value)}" for name, value in choices)


def for_whom(content: dict[str, Any]) -> Iterator[str]:
    """Sentences on what the averages are of, beyond the binary case."""
    names, kind = labelled(content), content.get("treatment_type")
    strata = content.get("strata")
    if "instruments" in content and strata and content["n_rows"] < LEAST_STRATUM * strata["count"]:
        yield (
            "The strata are small, so even over everyone each counts by how far the instrument "
            "moves the treatment within it."
        )
    if cut := content.get("cutoff"):
        yield (
            f"Every effect is that at the cutoff, where {names['running']} is {cut['at']:.15g}, "
            "and says nothing of rows far from it. Everyone is everyone there, and compliers are "
            "those whose treatment would change if they crossed it."
        )
    if "fixed_effects" in content:
        yield (
            f"The effects rest on changes in {names['instrument']} that the fixed effects do not "
            "explain, and assume parallel trends. The LATE counts each row by how large those "
            "changes are and how far they move its treatment; the ATE counts all rows alike."
        )
    if kind == "arms":
        yield (
            f"Each arm is compared with {content['untreated']}, over everyone. If people pick arms "
            "by gains that the covariates do not show, an arm's effect is that of those whom the "
            f"instrument moves into it, and only if they all come from {content['untreated']}."
        )
        return
    if kind == "dose":
        yield (
            f"An effect is the mean slope of {names['outcome']} over the steps of "
            f"{names['treatment']} that the instrument moves people through. It says nothing of "
            + (
                "other steps. The curve shows each."
                if is_curve(content)
                else "other steps, or of a best dose."
            )
        )
    if "instruments" in content:
        yield (
            "Compliers are those whose treatment would differ at another value of "
            f"{names['instrument']}; the more values would change it, the more they count."
        )


def pairs(content: dict[str, Any]) -> Iterator[Line]:
    for pair in content.get("pairs", []):
        yield "Between arms", f"{pair['arm']} against {pair['against']}: {estimate(pair)}"


def movement(size: float, treatment_type: str | None) -> str:
    """What a first stage of this size moves, and how far."""
    if treatment_type == "dose":
        return f"the dose by {number(size)}"
    return f"treatment by {100 * size:.1f} points"


def choice(value: Any) -> str:
    if isinstance(value, dict):
        shares = ((name, share) for name, share in value.items() if share >= 0.005)
        return ", ".join(f"{share:.0%} {name}" for name, share in shares)
    return number(value) if isinstance(value, float) else str(value)


def findings(content: dict[str, Any]) -> Iterator[Line]:
    yield "Everyone (ATE)", estimate(content["ate"])
    if "late" in content:
        yield "Compliers (LATE)", estimate(content["late"])
    if found_leftover(content["diagnostics"]):
        yield "", "These intervals are too narrow to trust: see the first warning."
    if "late" in content and filled(content["diagnostics"]["strength"], math.inf) < 10 * WEAK:
        pieces = (
            f"{number(filled(lower, -math.inf))} to {number(filled(upper, math.inf))}"
            for lower, upper in content["robust_set"]
        )
        yield "", f"95% set robust to a weak instrument: {' and '.join(pieces)}"
    yield from risks(content)
    yield from learning(content)
    single = span(content["effects"], content["ate"]["stderr"])
    yield "Single effects", f"{single} (middle 90%, out of fold)"
    yield "Variation", variation(content)
    if is_curve(content):
        yield "Curve", shape(content["response"])
    if steps := content.get("dose_weights"):
        heaviest = sorted(steps, key=lambda step: -filled(step["value"], 0))[:NAMED]
        shares = (
            f"{number(step['from'])} to {number(step['to'])}: {filled(step['value'], 0):z.0%}"
            for step in steps
            if step in heaviest
        )
        yield "Steps of the dose", f"{'; '.join(shares)} of the LATE's weight"


def is_curve(content: dict[str, Any]) -> bool:
    return content.get("response", {}).get("linearity_p_value") is not None


def shape(response: dict[str, Any]) -> str:
    """A sentence on whether the response to a dose bends, and where it is known."""
    found = (
        "The response bends"
        if response["bends"]
        else "The data show no clear bend, so it is a line"
    )
    found += ", and differently for different rows" * response["bend_varies"]
    low, high = map(number, response["support"])
    test = chance({"p_value": response["linearity_p_value"]})
    return (
        f"{found} ({test} against a straight average). The instrument reaches from {low} to {high}."
    )


def risks(content: dict[str, Any]) -> Iterator[Line]:
    """Among the compliers, for an outcome with two values."""
    found = content.get("risks")
    if not found or content["diagnostics"]["compliance"]["changes_sign"]:
        return

    def shown(record: dict[str, Any]) -> str:
        value, lower, upper = (
            number(filled(record[k], math.inf)) for k in ("value", "lower", "upper")
        )
        return f"{value} (95% interval {lower} to {upper})"

    if (ratio := found["risk_ratio"])["value"] is not None:
        yield "Risk ratio", f"{shown(ratio)} for {found['of']}, among compliers"
        change = f"one {'fewer' if ratio['value'] < 1 else 'more'} with {found['of']}"
        yield "Number to treat", f"{shown(found['number_needed_to_treat'])} compliers, for {change}"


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


def beside(content: dict[str, Any]) -> Iterator[Line]:
    """A summary of format 1 has no comparison."""
    if "comparison" in content:
        for name, title in {"itt": "Intent to treat", "2sls": "2SLS", "ols": "OLS"}.items():
            if name in content["comparison"]:
                is_undefined = (
                    "instruments" in content and content["comparison"][name]["value"] is None
                )
                yield title, FEW_LINES if is_undefined else estimate(content["comparison"][name])
        if levels := printed_context(content):
            yield "Levels", "; ".join(f"{a[0].lower()}{a[1:]}: {b}" for a, b in levels)


def labelled(content: dict[str, Any]) -> dict[str, str]:
    """What to call the column in each role."""
    names = {role: content.get("labels", {}).get(n, n) for role, n in content["columns"].items()}
    if horizon := content.get("incomplete", {}).get("horizon"):
        is_mean, time = content["incomplete"]["survival"] == "restricted_mean", names["outcome"]
        names["outcome"] = f"{time} up to" if is_mean else f"the chance that {time} passes"
        names["outcome"] += f" {horizon:g}"
    return names


def variation(content: dict[str, Any]) -> str:
    """A sentence that says whether the differences between single effects are real."""
    if (test := content["heterogeneity"]) is None:
        return "There is no covariate for the effect to vary with."
    if test["p_value"] >= 0.05:
        return f"The variation cannot be told from noise ({chance(test)}): rely on the averages."
    slope = rounded(test["slope"]["value"], test["slope"]["stderr"])
    evidence = f"{chance(test)}; calibration slope {slope}, ideally 1"
    found = f"The variation is more than noise ({evidence})."
    return found + " It may be the nuisances' bias that varies." * is_mostly_allowance(content)


def is_mostly_allowance(content: dict[str, Any]) -> bool:
    """Whether the leading average's error owes more to the nuisances' bias than to sampling."""
    own = content.get("bias", {}).get("late" if "late" in content else "ate")
    return bool(own) and filled(own["allowance"], 0) > filled(own["sampling_stderr"], math.inf)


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
    if not (direct := found["direct_effect"]):
        return
    shown = partial(rounded, stderr=content.get("comparison", {}).get("itt", {}).get("stderr"))
    sensitivity = (
        f"a direct effect of the instrument of {shown(direct['to_zero'])} would erase the LATE"
    )
    if direct["to_insignificance"]:
        sensitivity += f"; {shown(direct['to_insignificance'])} would make it insignificant"
    yield "Sensitivity", sensitivity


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
    yield "Event study", f"reduced form by {rollout['period']} since adoption, {'; '.join(shown)}"
    if test := rollout["pre_trends"]:
        found = "differ from zero" if test["p_value"] < 0.05 else "cannot be told from zero"
        yield "Pre-trends", f"the {test['periods'] + 1} periods before {found} ({chance(test)})"
    else:
        yield "Pre-trends", "cannot be tested: too few periods before adoption, or too few units"
    source = f"against rows not yet reached; from {rollout['rows']:,} rows"
    yield "Imputed LATE", f"{estimate(rollout['late'])}, {source}"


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


def found_leftover(diagnostics: dict[str, Any]) -> dict[str, Any] | None:
    """The leftover confounding, if any was found. A summary of format 1 lacks the check."""
    leftover = diagnostics.get("leftover_confounding")
    return leftover if leftover and leftover["found"] else None
