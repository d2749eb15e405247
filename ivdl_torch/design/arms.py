"""Turn several arms into one study for each, whose instrument moves no other arm.

That study's Γ is its arm's entry of δ⁻¹ (N − D Δ̂) + Δ̂, and its first stage is as weak as the arm is
hard to tell from the others. So everything after this is as for a single treatment.
"""

import math
from contextlib import ExitStack
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design.first_stage.centring import LEAST_SIZE
from ivdl_torch.design.first_stage.learning import store_sign_and_size
from ivdl_torch.design.residuals import kept, residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.shrinking import shrunken
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Columns, Rows, Values, assign_folds
from ivdl_torch.rows.columns import FirstStage, Separated
from ivdl_torch.settings import Settings

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design


def separate_arms(
    given: Rows, design: "Design", settings: Settings, training: Training
) -> Rows[Separated]:
    """Add each arm's recentred instrument, treatment and outcome, net of the other arms."""
    rows, arms = given.extended().gaining(Separated), range(design.treatment.n_contrasts)
    assign_folds(rows, training.seed)
    seen = design.instrument.for_compliance(rows, design)

    def uptake_scores(block: FirstStage) -> Tensor:
        return 2 * block["recentred"][:, :, None] * block["treatment_residuals"][:, None]

    def population_mean(values: Values) -> Tensor:
        weighted = rows.total(lambda block: torch.tensordot(block["weight"], values(block), 1))
        return (weighted / rows.total_weight()).float()

    with ExitStack() as stack:

        def keep(values: Values, view: Rows = rows) -> Values:
            return stack.enter_context(kept(view, values))

        def fitted(target: Values, weight: Values = POPULATION.of) -> Values:
            """Out of fold, with only the variation that held-out rows bear out."""
            regression = seen.regression(lambda b: {"target": target(b), "weight": weight(b)})
            members = fit_auto(regression).members
            raw = keep(lambda block: out_of_fold(members, block, rows.folds)[0], seen)
            return shrunken(regression, raw, math.inf)

        entries = [fitted(partial(entry, uptake_scores, *at)) for at in product(arms, arms)]
        outcome = keep(residuals(rows, design.absorbing, lambda block: block["outcome"], None))

        def compliance(block: FirstStage) -> Tensor:
            return stacked(entries, block).unflatten(1, (len(arms), -1))

        def outcome_scores(block: FirstStage) -> Tensor:
            return 2 * block["recentred"] * outcome(block)[:, None]

        usual = population_mean(uptake_scores)
        least = settings.clipping.compliance * float(torch.linalg.svdvals(usual).min())
        floor = max(least, functional.LEAST_FLOOR)
        # This ratio leaks one arm's effect into another's, so it is only where the scores start.
        start = functional.floored_inverse(usual[None], floor)[0] @ population_mean(outcome_scores)
        inverse = keep(lambda block: functional.floored_inverse(compliance(block), floor))

        def scores(block: FirstStage) -> Tensor:
            both = outcome_scores(block), uptake_scores(block)
            return functional.arm_scores(*both, inverse(block), start[None])

        def precision(arm: int, block: FirstStage) -> Tensor:
            return block["weight"] / inverse(block)[:, arm].square().sum(1)

        effects = [
            fitted(partial(entry, scores, arm, None), partial(precision, arm)) for arm in arms
        ]

        def net_columns(block: FirstStage) -> Columns:
            taken = stacked([partial(design.treatment.taken, arm) for arm in arms], block)
            parts = compliance(block), floor, block["recentred"], taken, stacked(effects, block)
            by_arm = zip(*(functional.net_of_others(arm, *parts) for arm in arms), strict=True)
            instruments, treatments, explained = (torch.stack(each, dim=1) for each in by_arm)
            return {
                "net_instruments": instruments,
                "net_treatments": treatments,
                "net_outcomes": block["outcome"][:, None] - explained,
            }

        rows.store(net_columns)
    return rows


def entry(values: Values, row: int, column: int | None, block: FirstStage) -> Tensor:
    return values(block)[:, row] if column is None else values(block)[:, row, column]


def stacked(columns: list[Values], block: FirstStage) -> Tensor:
    return torch.stack([each(block) for each in columns], dim=1)


def study_of_arm(given: Rows[Separated], arm: int, design: "Design", seed: int) -> Rows:
    """The rows with one arm's net columns as their treatment, outcome and instrument."""
    rows = given.extended()
    assign_folds(rows, seed)

    def own(block: Separated) -> Columns:
        treatment, outcome = block["net_treatments"][:, arm], block["net_outcomes"][:, arm]
        return {"treatment": treatment.contiguous(), "outcome": outcome.contiguous()}

    def instrument(block: Separated) -> Tensor:
        return block["net_instruments"][:, arm]

    rows.store(own)
    seen = design.instrument.for_compliance(rows, design)
    sizes = seen.regression(lambda block: {"target": instrument(block).abs()})
    least = LEAST_SIZE * POPULATION.mean(sizes, lambda block: block["target"]) + TINY
    members = fit_auto(sizes).members

    def normalised(block: Separated) -> Tensor:
        return instrument(block) / out_of_fold(members, block, rows.folds)[0].clamp(min=least)

    with kept(seen, normalised) as recentred:
        store_sign_and_size(rows, arm, recentred, design, seed)
    return rows
