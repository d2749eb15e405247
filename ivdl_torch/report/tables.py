"""A table for a paper: several fits side by side, with their verdicts as notes."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from tabulate import tabulate

from ivdl_torch.errors import InputError
from ivdl_torch.inference.comparison import TITLES, as_text, estimates_of, parts_of
from ivdl_torch.inference.estimates import number, rounded
from ivdl_torch.inference.phrases import chance, filled, labelled
from ivdl_torch.inference.verdict import MARK, by_text, verdict_of
from ivdl_torch.settings import check_choice

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL

STYLES = {"latex": "latex_raw", "markdown": "pipe"}
ESTIMATES = TITLES | {"imputed_late": "Imputed LATE", "first_stage": "First stage"}
STRENGTH, ROBUST_SET = "First-stage F (Kleibergen-Paap)", "Anderson-Rubin 95% set"
FACTS = (
    *(STRENGTH, ROBUST_SET, "Pre-trends", "Bunching", "Rows", "Censored", "Missing outcomes"),
    *("Clusters", "Strata", "Effects absorbed", "Bandwidth"),
)
# By the key of a summary that calls for it.
NOTES = {
    "instruments": "A general instrument's first stage and F are those of one cross-fitted index "
    "of it, between the rows that it pushes down and up. 2SLS uses all its columns, and leans "
    "towards OLS if they are many and weak.",
    "arms": "An arm's F is conditional on the other arms.",
    "cutoff": "At a cutoff the effects are those at it, and 2SLS is the conventional estimate, "
    "whose error leaves out its bias.",
}


def table(models: "Mapping[str, IVDL]", format: str = "latex") -> str:
    """The fitted models side by side under their titles, in ``"latex"`` or ``"markdown"``.

    Each outcome and each arm has a column. LaTeX needs the package booktabs.
    """
    check_choice("format", format, tuple(STYLES))
    if not isinstance(models, Mapping) or not models:
        raise InputError('Give the models under their titles, as in {"Main": model}.', key="models")
    contents = {str(title): model.summary().to_dict() for title, model in models.items()}
    columns = [column for each in contents.items() for column in columns_of(*each)]
    verdicts = {title: verdict_of(own) for title, own in contents.items()}
    is_marked = any(each.ruled_out for each in verdicts.values())
    notes = ["Standard errors are in parentheses." + f" {MARK} Not reliable." * is_marked]
    notes += dict.fromkeys(note for own in contents.values() for note in design_notes(own))
    notes += by_text("Verdict on", {title: each.text for title, each in verdicts.items()})
    text = partial(as_text, style=STYLES[format])
    header, *rows = ([text(cell) for cell in row] for row in rows_of(columns))
    sides = ["left", *["center"] * len(columns)]
    body = tabulate(rows, header, STYLES[format], disable_numparse=True, colalign=sides)
    if format == "latex":  # tabulate's own booktabs style would escape the cells again.
        for rule in ("toprule", "midrule", "bottomrule"):
            body = body.replace("\n\\hline\n", f"\n\\{rule}\n", 1)
    return "\n\n".join([body, *map(text, notes)]) + "\n"


def design_notes(content: dict[str, Any]) -> list[str]:
    first = next(iter(content.get("outcomes", {"": content}).values()))
    return [note for key, note in NOTES.items() if key in first]


def rows_of(columns: list[dict[str, str]]) -> Iterator[list[str]]:
    """The header, and every row that some column fills."""
    estimates = (key for title in ESTIMATES.values() for key in (title, f"{title} error"))
    for key in ("", "Outcome", "Treatment", "Instrument", *estimates, *FACTS):
        if any(key in column for column in columns):
            yield ["" if key.endswith(" error") else key, *(each.get(key, "") for each in columns)]


def columns_of(title: str, content: dict[str, Any]) -> Iterator[dict[str, str]]:
    """A column's cells by row, for each outcome and arm of a summary."""
    for study in content.get("outcomes", {"": content}).values():
        for part in parts_of(study):
            names = labelled(study)
            treatment = names["treatment"] + f": {part['treated']}" * ("arms" in study)
            heading = {"": title, "Outcome": names["outcome"], "Treatment": treatment}
            heading["Instrument"] = names["instrument"]
            yield heading | dict(findings(part)) | dict(sample(study))


def findings(part: dict[str, Any]) -> Iterator[tuple[str, str]]:
    first_stage = part["diagnostics"]["first_stage"]
    strength = filled(part["diagnostics"]["strength"], math.inf)
    found = {name: (each.value, each.stderr) for name, each in estimates_of(part).items()}
    found["first_stage"] = first_stage, abs(first_stage) / strength**0.5 if strength else math.inf
    if rollout := part.get("fixed_effects", {}).get("rollout"):
        late = rollout["late"]
        found["imputed_late"] = filled(late["value"], math.nan), filled(late["stderr"], math.inf)
    verdict = verdict_of(part)
    for name, (value, stderr) in found.items():
        if math.isfinite(value):
            yield ESTIMATES[name], rounded(value, stderr) + verdict.mark(name)
            yield f"{ESTIMATES[name]} error", f"({rounded(stderr, stderr)})"
    yield STRENGTH, number(strength) if strength < 1e6 else "over a million"
    if "robust_set" in part:
        stderr = part["late"]["stderr"]
        pieces = (
            f"{'-∞' if lower is None else rounded(lower, stderr)} to "
            f"{'∞' if upper is None else rounded(upper, stderr)}"
            for lower, upper in part["robust_set"]
        )
        yield ROBUST_SET, " and ".join(pieces) + verdict.mark("robust_set")


def sample(study: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Rows", f"{study['n_rows']:,}"
    if counts := [study[key] for key in ("n_clusters", "n_second_clusters") if study.get(key)]:
        yield "Clusters", " by ".join(f"{count:,}" for count in counts)
    if lost := study.get("incomplete"):
        yield "Censored" if "horizon" in lost else "Missing outcomes", f"{lost['rows']:,}"
    if strata := study.get("strata"):
        yield "Strata", f"{strata['count']:,}"
    if panel := study.get("fixed_effects"):
        yield "Effects absorbed", ", ".join(each["name"] for each in panel["sets"])
        if test := (panel["rollout"] or {}).get("pre_trends"):
            yield "Pre-trends", chance(test)
    if cutoff := study.get("cutoff"):
        yield "Bandwidth", number(cutoff["bandwidth"])
        yield "Bunching", chance(cutoff["bunching"])
