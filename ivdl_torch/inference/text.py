"""A summary's content as text for an applied researcher."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

from ivdl_torch.inference.check_lines import checks, learning
from ivdl_torch.inference.comparison import TITLES, parts_of, printed_context
from ivdl_torch.inference.estimates import WEAK, number, percent, rounded
from ivdl_torch.inference.outcomes import exported_outcomes
from ivdl_torch.inference.phrases import (
    DOUBTED,
    Line,
    chance,
    estimate,
    filled,
    is_curve,
    is_mostly_allowance,
    labelled,
    span,
)
from ivdl_torch.inference.verdict import verdict_of
from ivdl_torch.study.labels import say_yes_and_no
from ivdl_torch.study.strata import LEAST_STRATUM

WIDTH, NAMED = 100, 5
FEW_LINES = "undefined, with fewer instruments than effects. Give offers as labels, not numbers."


def render(content: dict[str, Any]) -> str:
    if "outcomes" in content:
        return render_outcomes(content)
    blocks = [[*study(content), ("Verdict", verdict_of(content).text)]]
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
        wrap("Verdict", verdict_of(content).text),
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
        shown = estimate(pair) + DOUBTED * (not is_usable(pair, content))
        yield "Between arms", f"{pair['arm']} against {pair['against']}: {shown}"


def is_usable(pair: dict[str, Any], content: dict[str, Any]) -> bool:
    return all(verdict_of(content["arms"][pair[key]]).has_average for key in ("arm", "against"))


def choice(value: Any) -> str:
    if isinstance(value, dict):
        shares = ((name, share) for name, share in value.items() if share >= 0.005)
        return ", ".join(f"{share:.0%} {name}" for name, share in shares)
    return number(value) if isinstance(value, float) else str(value)


def findings(content: dict[str, Any]) -> Iterator[Line]:
    verdict = verdict_of(content)
    for name in (name for name in ("ate", "late") if name in content):
        yield TITLES[name], estimate(content[name]) + verdict.mark(name, DOUBTED)
    if "late" in content and filled(content["diagnostics"]["strength"], math.inf) < 10 * WEAK:
        pieces = (
            f"{number(filled(lower, -math.inf))} to {number(filled(upper, math.inf))}"
            for lower, upper in content["robust_set"]
        )
        robust_set = " and ".join(pieces) + verdict.mark("robust_set", DOUBTED)
        yield "", f"95% Anderson-Rubin set, robust to a weak instrument: {robust_set}"
    yield from risks(content)
    yield from learning(content)
    doubt = verdict.mark("ate", "; at best for compliers" if verdict.has_average else DOUBTED)
    single = span(content["effects"], content["ate"]["stderr"])
    yield (
        "Single effects",
        f"{single} (middle 90%, out of fold){doubt}",
    )
    if verdict.has_average:
        yield "Variation", variation(content)
    if verdict.has_average and is_curve(content):
        yield "Curve", shape(content["response"])
    if steps := content.get("dose_weights"):
        heaviest = sorted(steps, key=lambda step: -filled(step["value"], 0))[:NAMED]
        shares = (
            f"{number(step['from'])} to {number(step['to'])}: {filled(step['value'], 0):z.0%}"
            for step in steps
            if step in heaviest
        )
        yield "Steps of the dose", f"{'; '.join(shares)} of the LATE's weight"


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
    if not found or "late" in verdict_of(content).ruled_out:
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


def beside(content: dict[str, Any]) -> Iterator[Line]:
    """A summary of format 1 has no comparison."""
    if "comparison" in content:
        for name, title in {"itt": "Intent to treat", "2sls": "2SLS", "ols": "OLS"}.items():
            if name in content["comparison"]:
                is_undefined = (
                    "instruments" in content and content["comparison"][name]["value"] is None
                )
                doubt = verdict_of(content).mark(name, DOUBTED)
                shown = estimate(content["comparison"][name]) + doubt
                yield title, FEW_LINES if is_undefined else shown
        if levels := printed_context(content):
            yield "Levels", "; ".join(f"{a[0].lower()}{a[1:]}: {b}" for a, b in levels)


def variation(content: dict[str, Any]) -> str:
    """A sentence that says whether the differences between single effects are real."""
    if (test := content["heterogeneity"]) is None:
        return "There is no covariate for the effect to vary with."
    if test["p_value"] >= 0.05:
        return f"The variation cannot be told from noise ({chance(test)})."
    slope = rounded(test["slope"]["value"], test["slope"]["stderr"])
    evidence = f"{chance(test)}; calibration slope {slope}, ideally 1"
    found = f"The variation is more than noise ({evidence})."
    return found + " It may be the nuisances' bias that varies." * is_mostly_allowance(content)
