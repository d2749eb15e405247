"""The fit: design → nuisances → compliance → preliminary effect → effect. Start reading here.

Each stage gives the rows with more columns, and leaves those that it was given as they are.
`stages.scores` then makes scores of those, and `inference.totals` the ATE and the LATE.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ivdl_torch.design import Design
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import Finished, Preliminary
from ivdl_torch.runner import STUDY, Runner
from ivdl_torch.stages.compliance import fit_compliance
from ivdl_torch.stages.effects import LastStage, fit_final, fit_preliminary, shared_heads
from ivdl_torch.stages.response import fit_response
from ivdl_torch.stages.splits import Splits, fit_nuisances


class Prepared(NamedTuple):
    """One treatment against none. The ``design`` knows any strata that were detected."""

    rows: Rows[Preliminary]
    design: Design
    runner: Runner
    splits: Splits


def prepare_contrasts(loaded: Rows, design: Design, runner: Runner) -> Iterator[Prepared]:
    """Fit up to the last stage: once for a binary treatment or a dose, and for each arm."""
    rows = design.absorbing.without_unusable(loaded)  # Strata with a constant instrument.
    rows = design.absorbing.with_residuals(rows, design, runner)  # Net of any fixed effects.
    rows = design.instrument.recentre(rows, design, runner)  # A binary one waits for π.
    for contrast in design.treatment.contrasts(rows, design, runner):
        yield prepare_contrast(*contrast)


def prepare_contrast(rows: Rows, design: Design, runner: Runner) -> Prepared:
    # π, μ and p, for the AIPW scores N and D. The LATE is mean N / mean D, under `weights.LATE`.
    cross_fitted, design, splits = fit_nuisances(rows, design, runner)
    runner = runner.after_growth(splits.tangled)  # If those needed large networks, so may these.
    # δ, the first stage at x.
    derived = runner.run("compliance", fit_compliance, cross_fitted, design)
    # Δ̃, which completes the effect score Γ. The ATE is its mean under `weights.POPULATION`.
    return Prepared(
        runner.run("preliminary", fit_preliminary, derived, design), design, runner, splits
    )


def fit_effect(prepared: Prepared) -> tuple[Rows[Finished], LastStage]:
    """The CATE, which is the regression of a pseudo-outcome on X under `weights.LOSS`."""
    finished, last = prepared.runner.run("effect", fit_final, prepared.rows, prepared.design)
    return finished, with_response(finished, last, prepared.design, prepared.runner)


def with_response(
    finished: Rows[Finished], last: LastStage, design: Design, runner: Runner
) -> LastStage:
    """For a dose, add the expected outcome: any bends, the line that they leave, and a level."""
    final, runner = runner.settings.final, replace(runner, shared=None).with_head(None)
    bends = design.treatment.bends(finished, design, final, runner.training)
    if bends is None or runner.training.trunk is not None or design.refusal("dose_response"):
        return last
    line, slope = finished, last.network
    if bends.shapes.any():
        rows: Rows = bends.taken_out(finished, design.schema.covariates.width, final)
        own = runner.for_line(zlib.crc32(bends.shapes.tobytes()))
        rows = design.absorbing.with_residuals(rows, design, own)
        line, straight = own.run(
            "effect", fit_final, prepare_contrast(rows, design, own).rows, design
        )
        slope = straight.network
    last.network.response, curve = fit_response(line, slope, bends, design, runner)
    findings = {"support": curve.support, "linearity_p_value": bends.p_value}
    findings |= {"bends": bool(bends.shapes.any()), "bend_varies": bool(bends.members)}
    return last._replace(curve=curve, findings=findings)


def with_shared_trunks(outcomes: Sequence[Sequence[Prepared]]) -> list[list[Prepared]]:
    """Each outcome's contrasts. Those with the same rows and folds get heads of one network."""
    given = [contrast for contrasts in outcomes for contrast in contrasts]
    groups: list[list[int]] = []
    for place, (rows, *_) in enumerate(given):
        twins = (own for own in groups if rows.matches(given[own[0]].rows, ["fold", *STUDY]))
        if group := next(twins, None):
            group.append(place)
        else:
            groups.append([place])
    for group in (each for each in groups if len(each) > 1):
        _, design, runner, _ = given[group[0]]
        is_default = runner.settings.final == "auto" and runner.settings.network.backbone is None
        if is_default and design.schema.covariates.width:
            heads = shared_heads([given[place].rows for place in group], design, runner)
            for place, head in zip(group, heads, strict=True):
                given[place] = given[place]._replace(runner=given[place].runner.with_head(head))
    in_turn = iter(given)
    return [[next(in_turn) for _ in contrasts] for contrasts in outcomes]
