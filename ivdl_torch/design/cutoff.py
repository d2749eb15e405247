"""A regression discontinuity: the instrument is the side of a cutoff, and the rows are near it.

The rows' weights hold the triangular kernel. The learners use the g of a local linear fit, which is
the less noisy. The averages use that of a local quadratic one, whose interval is the robust
bias-corrected one of Calonico, Cattaneo and Titiunik (2014) with equal bandwidths.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design.absorbing import Absorbing
from ivdl_torch.design.instrument import Binary
from ivdl_torch.design.recentred import midpoints
from ivdl_torch.design.residuals import residuals
from ivdl_torch.design.treatment import OF_COMPLIERS
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.errors import InputError
from ivdl_torch.inference.cutoffs import bunching, effective_clusters, misplaced_ties
from ivdl_torch.inference.scored import Scored
from ivdl_torch.rows import Block, Column, Columns, Rows, Values, cluster_sums, read
from ivdl_torch.rows.columns import CrossFitted, Derived, Preliminary
from ivdl_torch.runner import Runner
from ivdl_torch.study.inputs import describe

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

LINEAR, QUADRATIC = 1, 2
LEAST_JUMP = 2  # Of its standard errors. Above this a weak jump gets a warning and a robust set.
# Of the distance's variance or the side's. Features that explain more could draw the jump.
MOST_EXPLAINED = 0.9
SINGULAR = 1e-9


def powers(block: Block, order: int) -> Tensor:
    """Of the distance, below the cutoff and then above it: ``(rows, 2 · (order + 1))``."""
    distance = block["distance"].double()[:, None]
    own = distance.abs() ** torch.arange(order + 1, device=distance.device)
    return torch.cat([own * (distance < 0), own * (distance >= 0)], dim=1)


def mean_products(rows: Rows, order: int, values: Values) -> Tensor:
    """Of the `powers` with some values, of shape ``(rows, any)``."""

    def sums(block: Block) -> Tensor:
        return powers(block, order).T * POPULATION.of(block) @ values(block).double()

    return rows.total(sums) / rows.total_weight()


def gram(rows: Rows, order: int) -> Tensor:
    return mean_products(rows, order, lambda block: powers(block, order))


def local_polynomial(rows: Rows, order: int, values: Values) -> Tensor:
    """The coefficients of one value per row on the `powers`."""
    cross = mean_products(rows, order, lambda block: values(block)[:, None])
    return torch.linalg.solve(gram(rows, order), cross)[:, 0]


def jump_weights(rows: Rows, order: int) -> Values:
    """What a column is multiplied by for its mean to be the jump in its local polynomial."""
    products = gram(rows, order)
    intercepts = products.new_tensor([-1, *[0] * order, 1, *[0] * order])
    coefficients = torch.linalg.solve(products, intercepts)
    return lambda block: (powers(block, order) @ coefficients).float()


def trend(rows: Rows, values: Values, with_level: bool = False) -> Values:
    """A column's local quadratic without its jump, and unless ``with_level`` 0 at the cutoff."""
    by_side = local_polynomial(rows, QUADRATIC, values).reshape(2, -1)
    by_side[:, 0] = by_side[:, 0].mean() * with_level
    return lambda block: (powers(block, QUADRATIC) @ by_side.flatten()).float()


class Trends(Absorbing):
    """A polynomial in the running variable on each side. No nuisance sees that variable."""

    def regressors(self, block: Block) -> np.ndarray:
        return powers(block, LINEAR)[:, 1::2].cpu().numpy()

    def hidden(self, rows: Rows, names: Sequence[Column]) -> Rows:
        trends = {name: trend(rows, itemgetter(name)) for name in names}
        return rows.view(lambda b: {name: read(b, name) - own(b) for name, own in trends.items()})

    def restored(self, given: Rows[CrossFitted]) -> Rows[CrossFitted]:
        rows = given.extended()
        outcome = trend(rows, lambda b: b["outcome"] - midpoints(b)[0], with_level=True)
        uptake = trend(rows, lambda b: b["treatment"].float() - midpoints(b)[1], with_level=True)
        trends: dict[Column, Values] = {"outcome_0": outcome, "outcome_1": outcome}
        trends |= {"uptake_0": uptake, "uptake_1": uptake}
        rows.store(lambda b: {name: read(b, name) + own(b) for name, own in trends.items()})
        return rows


class Cutoff(Binary):
    """Whether a running variable has reached a cutoff. Both signs of g weigh alike, so π is ½."""

    undefined = ("uptake_0", "uptake_1", "control_mean")  # Those of a whole side have the trend.

    def recentre(self, given: Rows, design: "Design", runner: Runner) -> Rows:
        check_values(given, design)
        linear, quadratic = (jump_weights(given, order) for order in (LINEAR, QUADRATIC))
        check_jump(given, linear)
        check_features(given, design, runner.training.seed)
        size = POPULATION.mean(given, lambda block: linear(block).abs())

        outcome_jump = POPULATION.mean(given, lambda block: quadratic(block) * block["outcome"])
        uptake_jump = POPULATION.mean(given, lambda block: quadratic(block) * block["treatment"])
        constants: dict[Column, float] = {"raw_propensity": 0.5, "propensity": 0.5}
        constants |= {"outcome_jump": outcome_jump, "uptake_jump": uptake_jump}
        constants["jump_scale"] = size / 2
        if design.schema.is_sharp:
            constants["uptake_0"] = 0.5 - uptake_jump / size
            constants["uptake_1"] = 0.5 + uptake_jump / size

        def columns(block: Block) -> Columns:
            weight = linear(block)
            own: Columns = {"instrument": weight > 0, "tilt": weight.abs() / size}
            own["jump_weight"] = quadratic(block)
            return own | {name: torch.full_like(weight, each) for name, each in constants.items()}

        rows = given.extended()
        rows.store(columns)
        return rows

    def for_inference(self, block: Derived) -> Columns:
        """By the true side, with the local quadratic's weights, some of which are negative."""
        side, scale = block["distance"] >= 0, block["jump_scale"]
        outcome, uptake = midpoints(block)
        outcome_jump = scale * (block["outcome_1"] - block["outcome_0"])
        uptake_jump = scale * (block["uptake_1"] - block["uptake_0"])
        return {
            "instrument": side,
            "tilt": functional.signed(side, block["jump_weight"]) / 2,
            "outcome_0": outcome - outcome_jump / 2,
            "outcome_1": outcome + outcome_jump / 2,
            "uptake_0": uptake - uptake_jump / 2,
            "uptake_1": uptake + uptake_jump / 2,
            "compliance": scale * block["compliance"],
            "raw_compliance": scale * block["raw_compliance"],
        }

    def control_variates(self, block: Preliminary, design: "Design") -> dict[str, Tensor]:
        """The tilt's mean is 1 in every sample, so a constant times it carries no noise.

        That for Γ also moves the mean of Δ̃ from the rows near the cutoff to those at it.
        """
        outcome, uptake = block["outcome_jump"].double(), block["uptake_jump"].double()
        constants = {
            "outcome_variate": outcome * design.outcome.scale,
            "uptake_variate": uptake * design.treatment.scale,
            "effect_variate": (outcome / uptake - block["preliminary"])
            * design.schema.effect_scale,
        }
        return {name: each * (block["tilt"] - 1) for name, each in constants.items()}

    def describe(self, scored: Scored) -> dict[str, Any]:
        scores = scored.scores
        found = {
            "bunching": bunching(scores),
            "effective_clusters": effective_clusters(scores),
            "misplaced_ties": misplaced_ties(scores),
        }
        return {"cutoff": (scored.schema.cutoff or {}) | found}

    def refusal(self, question: str) -> str | None:
        if question in OF_COMPLIERS:
            return (
                f"{question}() does not apply to a cutoff: it needs the distribution on each side, "
                "and a local polynomial gives some rows a negative weight."
            )
        if question == "sensitivity":
            return (
                "sensitivity() does not apply to a cutoff: the running variable alone sets the "
                "side, so no hidden cause does. See the tests of bunching and of the covariates."
            )
        if question in ("dose_response", "expected_outcome"):
            return "A cutoff gives the outcome's jump, and no level of it at other doses."
        return None


def check_values(rows: Rows, design: "Design") -> None:
    values = torch.linalg.eigvalsh(gram(rows, QUADRATIC))
    if not rows.agree(bool(values[0] > SINGULAR * values[-1])):
        raise InputError(
            f"{describe('running', design.schema.names['running'])} needs three values on each "
            "side of the cutoff, spread over the bandwidth. Set bandwidth to a distance that holds "
            "several values, and that most of the rows do not fall far short of.",
            key="bandwidth",
        )


def check_jump(rows: Rows, weights: Values) -> None:
    """Refuse a cutoff at which the treatment's local linear fit shows no jump."""
    lines = local_polynomial(rows, LINEAR, itemgetter("treatment"))

    def squares(block: Block) -> Tensor:
        error = block["treatment"].double() - powers(block, LINEAR) @ lines
        return cluster_sums(block, POPULATION.of(block) * weights(block) * error).square().sum()

    stderr = float(rows.total(squares).sqrt()) / rows.total_weight()
    if not rows.agree(abs(t := float(lines[2] - lines[0]) / (stderr or 1e-300)) > LEAST_JUMP):
        raise InputError(
            f"The treatment does not jump at the cutoff: its change there is {abs(t):.1f} standard "
            "errors, so there is no effect to estimate. Check the cutoff, and that a row exactly "
            "at it belongs with those above. A wider bandwidth can show a small jump."
        )


def check_features(given: Rows, design: "Design", seed: int) -> None:
    """Refuse features that tell the running variable, since μ could then take up the jump."""
    if not given.sample.shape[1]:
        return
    rows = given.extended()
    design.deal_folds(rows, seed)
    for values in (itemgetter("distance"), lambda block: block["instrument"].float()):
        if rows.agree(explained(rows, values) > MOST_EXPLAINED):
            raise InputError(
                f"{describe('running', design.schema.names['running'])}, or its side of the "
                "cutoff, is all but determined by the covariates and controls, so adjusting for "
                "them would hide the jump. Leave out the columns that measure it, however coarsely."
            )


def explained(rows: Rows, values: Values) -> float:
    """The held-out R² of some values on the features."""
    within = Absorbing().demeaned(rows, values)
    errors = residuals(rows, Absorbing(), values, training=None)
    unexplained = POPULATION.mean(rows, lambda block: errors(block).square())
    return 1 - unexplained / POPULATION.mean(rows, lambda block: within(block).square())
