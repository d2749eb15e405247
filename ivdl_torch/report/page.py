"""The report: one HTML file that holds its own pictures and runs no script."""

import base64
import io
import math
import os
import warnings
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ivdl_torch import __version__
from ivdl_torch.atomic import whole_file
from ivdl_torch.inference import text
from ivdl_torch.inference.check_lines import checks, learning
from ivdl_torch.inference.comparison import TITLES, printed_context, printed_rows
from ivdl_torch.inference.estimates import WEAK, number, percent, rounded
from ivdl_torch.inference.outcomes import HEADER, printed_outcomes
from ivdl_torch.inference.phrases import filled, is_curve, labelled
from ivdl_torch.inference.verdict import footnote, verdict_of
from ivdl_torch.report import (
    answer,
    curve_plots,
    cutoff_plots,
    effect_plots,
    push_plots,
    rollout_plots,
    style,
    subgroup_plots,
    survival_plots,
    trust_plots,
)

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL

# Text stays text, so the browser finds a font for any script. The salt makes the file repeatable.
SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "ivdl", "svg.image_inline": True}


def write_report(
    model: "IVDL",
    path: str | os.PathLike[str],
    overwrite: bool = False,
    cost: Any = 0.0,
    budget: float | None = None,
) -> None:
    """Write the answer, its assumptions, the warnings and the plots of a fit to an HTML file.

    Its rule on whom to treat allows for a ``cost`` and a ``budget``, as in `IVDL.policy_tree`.
    With several outcomes it has their table, and each one's answer in short.
    """
    with whole_file(path, overwrite) as file:
        file.write_text(render(model, cost, budget), "utf-8", errors="replace")


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "percent": percent,
        "rounded": rounded,
        "picture": picture,
        "footnote": footnote,
    }
    environment.globals |= {"span": answer.span, "is_sound": style.is_sound, "version": __version__}
    return environment.get_template(f"{name}.html.jinja")


def by_contrast(model: "IVDL") -> list["IVDL"]:
    return [model.for_arm(arm) for arm in model.arms_] if model.fitted_.arms else [model]


def render_outcomes(model: "IVDL") -> str:
    content, outcomes = model.summary().to_dict(), []
    for place, (name, own) in enumerate(content["outcomes"].items()):
        parts = [
            findings(each) | {"plots": {"effects": effect_plots.plot_effects(each)}}
            for each in by_contrast(model.for_outcome(name))
        ]
        parts = [part | {"suffix": f"-{place}-{arm}"} for arm, part in enumerate(parts)]
        words = {"answer": list(answer.answer(own)), "study": list(text.study(own))}
        outcomes.append({"name": labelled(own)["outcome"], "parts": parts, **words})
    # The assumptions are those of the outcome that needs the most.
    most = max(content["outcomes"].values(), key=lambda own: "incomplete" in own)
    return template("outcomes").render(
        summary=most,
        names=labelled(most) | {"outcome": "each outcome"},
        header=HEADER,
        tables={
            TITLES[key]: printed_outcomes(content, key) for key in content["adjusted_p_values"]
        },
        verdict=verdict_of(content),
        outcomes=outcomes,
    )


def render(model: "IVDL", cost: Any = 0.0, budget: float | None = None) -> str:
    if model.fitted_.outcomes:
        return render_outcomes(model)
    content, models = model.summary().to_dict(), by_contrast(model)
    parts = [
        analyses(each, cost, budget) | findings(each) | {"suffix": f"-{place + 1}" * bool(place)}
        for place, each in enumerate(models)
    ]
    has_curves = trust_plots.trained_stages(model)
    return template("page").render(
        summary=content,
        verdict=verdict_of(content),
        names=labelled(content),
        question=answer.question(content),
        columns=list(answer.columns_used(content)),
        for_whom=list(text.for_whom(content)),
        better=model.better,
        terms=answer.terms(cost, budget),
        answer=list(answer.answer(content)),
        study=list(text.study(content)),
        parts=parts,
        whole={
            "plots": {"training": trust_plots.plot_training(model)} if has_curves else {},
            "suffix": "",
        },
    )


def findings(model: "IVDL") -> dict[str, Any]:
    """What the summary of one effect says."""
    content = model.summary().to_dict()
    test, is_arm = content["heterogeneity"], content["treatment_type"] == "arms"
    return {
        "summary": content,
        "title": f": {content['treated']} against {content['untreated']}" * is_arm,
        "comparison": printed_rows(content),
        "levels": [*text.risks(content), *printed_context(content)],
        "verdict": verdict_of(content),
        "is_weak": filled(content["diagnostics"]["strength"], math.inf) < WEAK,
        "is_noise": test is not None and test["p_value"] >= 0.05,
        "diagnostics": [text.model(content)] * is_arm + [*learning(content), *checks(content)],
    }


def analyses(model: "IVDL", cost: Any, budget: float | None) -> dict[str, Any]:
    """The plots and trees that this fit has the makings of."""
    plots, content = {"effects": effect_plots.plot_effects(model)}, model.summary().to_dict()
    if "cutoff" in content:
        plots["jumps"] = cutoff_plots.plot_jumps(content)
        if content["cutoff"]["by_bandwidth"]:
            plots["bandwidths"] = cutoff_plots.plot_bandwidths(content)
    elif "fixed_effects" in content:
        if content["fixed_effects"]["rollout"]:
            plots["event_study"] = rollout_plots.plot_event_study(content)
    else:
        plots["overlap"] = trust_plots.plot_overlap(model)
    if "curves" in content.get("incomplete", {}):
        plots["survival"] = survival_plots.plot_survival(content)
    if is_curve(content):
        plots["curve"] = curve_plots.plot_curve(model)
    if "first_stage" in content:
        plots["first_stage"] = push_plots.plot_first_stage(content)
    if "dose_weights" in content:
        plots["dose_weights"] = push_plots.plot_dose_weights(content)
    if content["heterogeneity"] is not None:
        plots["calibration"] = trust_plots.plot_calibration(model)
    if not (varying := set(model.schema_.covariates.sources)) or model.fitted_.has_encoder:
        return {"plots": plots}
    tree, labels = model.subgroup_tree(), model.schema_.labels
    plots["covariates"] = effect_plots.plot_covariates(model)
    plots["subgroups"] = subgroup_plots.plot_subgroups(model, tree)
    if len(varying) > 1:
        plots["scatter"] = subgroup_plots.plot_scatter(model, tree)
    rule = (
        {}
        if model.schema_.dose
        else {"rule": model.policy_tree(cost, budget=budget).labelled(labels)}
    )
    return {"plots": plots, "tree": tree.labelled(labels), **rule}


def picture(figure: Figure) -> str:
    """A figure as an address that holds the image itself."""
    image = io.BytesIO()
    with matplotlib.rc_context(SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
