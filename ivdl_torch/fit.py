"""The fit: design → nuisances → compliance → preliminary effect → effect. Start reading here.

Each stage gives the rows with more columns, and leaves those that it was given as they are.
`stages.scores` then makes scores of those, and `inference.totals` the ATE and the LATE.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ivdl_torch.design import Design
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.runner import Runner
from ivdl_torch.stages.compliance import fit_compliance
from ivdl_torch.stages.effects import LastStage, fit_final, fit_preliminary
from ivdl_torch.stages.splits import Splits, fit_nuisances


class FittedContrast(NamedTuple):
    """One treatment against none. The ``design`` knows any strata that were detected."""

    rows: Rows[Finished]
    design: Design
    runner: Runner
    splits: Splits
    last_stage: LastStage


def fit_contrasts(loaded: Rows, design: Design, runner: Runner) -> Iterator[FittedContrast]:
    """Fit the CATE of each contrast: one for a binary treatment or a dose, several for arms."""
    rows = design.absorbing.without_unusable(loaded)  # Strata with a constant instrument.
    rows = design.absorbing.with_residuals(rows, design, runner)  # Net of any fixed effects.
    rows = design.instrument.recentre(rows, design, runner)  # A binary one waits for π.
    for contrast in design.treatment.contrasts(rows, design, runner):
        yield fit_contrast(*contrast)


def fit_contrast(rows: Rows, design: Design, runner: Runner) -> FittedContrast:
    # π, μ and p, for the AIPW scores N and D. The LATE is mean N / mean D, under `weights.LATE`.
    cross_fitted, design, splits = fit_nuisances(rows, design, runner)
    runner = runner.after_growth(splits.tangled)  # If those needed large networks, so may these.
    # δ, the first stage at x.
    derived = runner.run("compliance", fit_compliance, cross_fitted, design)
    # Δ̃, which completes the effect score Γ. The ATE is its mean under `weights.POPULATION`.
    with_preliminary = runner.run("preliminary", fit_preliminary, derived, design)
    # The CATE, which is the regression of a pseudo-outcome on X under `weights.LOSS`.
    finished, last_stage = runner.run("effect", fit_final, with_preliminary, design)
    return FittedContrast(finished, design, runner, splits, last_stage)
