"""Turn several arms into one study for each, whose instrument moves no other arm.

That study's Γ is its arm's entry of δ⁻¹ (N − D Δ̂) + Δ̂, and its first stage is as weak as the arm is
hard to tell from the others. So everything after this stage is as for a single treatment.
"""

import math
from contextlib import ExitStack
from functools import partial
from itertools import product

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import store_out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Columns, Rows, assign_folds
from ivdl_torch.rows.columns import Indexed, Untangled
from ivdl_torch.settings import Settings
from ivdl_torch.stages.cells import seen_by_strength
from ivdl_torch.stages.centring import LEAST_SIZE
from ivdl_torch.stages.compliance import LEAST_FLOOR
from ivdl_torch.stages.index import take_sides, taken
from ivdl_torch.stages.residuals import Values, kept, residuals
from ivdl_torch.stages.shrinking import shrink
from ivdl_torch.study.schema import Schema


def untangle(
    given: Rows[Indexed], settings: Settings, schema: Schema, training: Training
) -> Rows[Untangled]:
    """Store each arm's push, treatment and outcome, net of the other arms."""
    rows, arms = given.gaining(Untangled), range(schema.n_effects)
    assign_folds(rows, training.seed, balanced=False)
    seen = seen_by_strength(rows, schema)

    def uptake_scores(block: Indexed) -> Tensor:
        return 2 * block["pushes"][:, :, None] * block["surprises"][:, None]

    def mean(values: Values) -> Tensor:
        weighted = rows.total(lambda block: torch.tensordot(block["weight"], values(block), 1))
        return (weighted / rows.total_weight()).float()

    with ExitStack() as stack:

        def keep(values: Values) -> Values:
            return stack.enter_context(kept(rows, values))

        def fitted(target: Values, weight: Values = lambda block: block["weight"]) -> Values:
            """Out of fold, with only the variation that held-out rows bear out."""
            regression = seen.regression(lambda b: {"target": target(b), "weight": weight(b)})
            store_out_of_fold(regression, "effect", fit_auto(regression).members)
            shrink(regression, "effect", math.inf)
            return keep(lambda block: block["effect"])

        entries = [fitted(partial(entry, uptake_scores, *at)) for at in product(arms, arms)]
        outcome = keep(residuals(rows, schema, lambda block: block["outcome"], None))

        def compliance(block: Indexed) -> Tensor:
            return stacked(entries, block).unflatten(1, (len(arms), -1))

        def outcome_scores(block: Indexed) -> Tensor:
            return 2 * block["pushes"] * outcome(block)[:, None]

        usual = mean(uptake_scores)
        least = settings.clipping.compliance * float(torch.linalg.svdvals(usual).min())
        floor = max(least, LEAST_FLOOR)
        # This ratio leaks one arm's effect into another's, so it is only where the scores start.
        start = functional.floored_inverse(usual[None], floor)[0] @ mean(outcome_scores)
        inverse = keep(lambda block: functional.floored_inverse(compliance(block), floor))

        def scores(block: Indexed) -> Tensor:
            both = outcome_scores(block), uptake_scores(block)
            return functional.arm_scores(*both, inverse(block), start[None])

        def precision(arm: int, block: Indexed) -> Tensor:
            return block["weight"] / inverse(block)[:, arm].square().sum(1)

        effects = [
            fitted(partial(entry, scores, arm, None), partial(precision, arm)) for arm in arms
        ]

        def own(block: Indexed) -> Columns:
            indicators = stacked([partial(taken, arm) for arm in arms], block)
            parts = compliance(block), floor, block["pushes"], indicators, stacked(effects, block)
            by_arm = (functional.net_of_others(arm, *parts) for arm in arms)
            push, treatment, rest = (torch.stack(each, dim=1) for each in zip(*by_arm, strict=True))
            outcomes = block["outcome"][:, None] - rest
            return {"own_pushes": push, "own_treatments": treatment, "own_outcomes": outcomes}

        rows.store(own)
    return rows


def entry(values: Values, row: int, column: int | None, block: Indexed) -> Tensor:
    return values(block)[:, row] if column is None else values(block)[:, row, column]


def stacked(columns: list[Values], block: Indexed) -> Tensor:
    return torch.stack([each(block) for each in columns], dim=1)


def focus_on(rows: Rows[Untangled], arm: int, schema: Schema, training: Training) -> None:
    """Store one arm's study in place of the last one's."""
    assign_folds(rows, training.seed, balanced=False)
    sizes = seen_by_strength(rows, schema).regression(
        lambda block: {"target": block["own_pushes"][:, arm].abs()}
    )
    least = LEAST_SIZE * sizes.mean(lambda block: block["target"]) + TINY
    store_out_of_fold(sizes, "tilt", fit_auto(sizes).members, (least, math.inf))

    def study(block: Untangled) -> Columns:
        treatment, outcome = block["own_treatments"][:, arm], block["own_outcomes"][:, arm]
        return {"treatment": treatment.contiguous(), "outcome": outcome.contiguous()}

    rows.store(study)
    take_sides(
        rows, arm, lambda block: block["own_pushes"][:, arm] / block["tilt"], schema, training
    )
