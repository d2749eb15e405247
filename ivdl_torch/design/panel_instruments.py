"""One number as the instrument, beside fixed effects. Its g is its own residual, as in 2SLS.

Parallel trends for the instrument need not hold for a curve of it, so no first stage is learnt.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ivdl_torch.design.first_stage.centring import LEAST_LEFT, LEAST_SIZE, Determined
from ivdl_torch.design.first_stage.learning import with_sign_and_size
from ivdl_torch.design.instrument import Binary, Learnt
from ivdl_torch.design.partialling import partial_out
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.design.within import Within
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import store_out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.shrinking import shrink
from ivdl_torch.rows import Block, Columns, Kind, Rows
from ivdl_torch.rows.columns import CrossFitted, Derived, FirstStage
from ivdl_torch.rows.storage import send
from ivdl_torch.runner import Runner
from ivdl_torch.settings import Settings

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design


class BinaryWithin(Binary):
    """Two values, as in a roll-out. They are kept as ``offer``, since g's sign is another thing."""

    has_propensity = False
    undefined = ("uptake_0", "uptake_1", "control_mean")  # Those would hold the periods' effects.

    def recentre(self, given: Rows, design: "Design", runner: Runner) -> Rows:
        stage = partial(store_residual, lambda block: block["instrument"].float())
        rows = runner.run("index", stage, given, design).extended()

        def gap(block: FirstStage) -> Tensor:
            return 2 * block["recentred"][:, 0] * block["mean_sizes"][:, 0] * block["instrument"]

        scale = 1 / POPULATION.mean(rows, gap)
        rows.store(
            lambda b: {"offer": b["instrument"], "jump_scale": torch.full_like(b["weight"], scale)}
        )
        return rows

    def for_one_effect(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return with_sign_and_size(rows, design, runner.training.seed)

    def store_late_weight(self, rows: Rows[CrossFitted]) -> None:
        rows.store(lambda block: {"late_weight": block["mean_size"]})

    def for_inference(self, block: Derived) -> Columns:
        """The first stage and the reduced form are those between the instrument's own values."""
        scale = block["jump_scale"]
        return {
            "tilt": scale * block["tilt"],
            "compliance": scale * block["compliance"],
            "raw_compliance": scale * block["raw_compliance"],
        }


class NumberWithin(Learnt):
    """An amount, such as a tax or a shift-share."""

    masks_cells = False

    def recentre(self, given: Rows, design: "Design", runner: Runner) -> Rows:
        def number(block: Block) -> Tensor:
            return block["instruments"][:, 0]

        rows = runner.run("index", partial(store_residual, number), given, design).extended()
        push = POPULATION.mean(
            rows, lambda b: (b["recentred"] * b["mean_sizes"] * b["treatment_residuals"])[:, 0]
        )
        if rows.agree(push < 0):  # A general instrument's g points towards more treatment.
            rows.store(lambda block: {"recentred": -block["recentred"]})
        return rows

    def for_compliance(self, rows: Rows[Kind], design: "Design") -> Rows[Kind]:
        return rows

    def with_strata(self, rows: Rows[Kind], design: "Design") -> Rows[Kind]:
        return rows

    def with_variance_factor(self, rows: Rows[CrossFitted]) -> Rows[CrossFitted]:
        return rows


def store_residual(
    instrument: Callable[[Block], Tensor],
    given: Rows,
    design: "Design",
    settings: Settings,
    training: Training,
) -> Rows[FirstStage]:
    """Add the instrument less the effects and its fit on x in each period, and its size at x."""
    rows = given.extended()
    within = Within(rows, design.absorbing.factors)
    whole = within(instrument)
    scale = POPULATION.mean(rows, lambda block: whole(block).square()) ** 0.5
    linear = partial_out(rows, design.absorbing, lambda b: instrument(b).cpu().numpy()[:, None])

    def residual(block: Block) -> Columns:
        return {"tilt": send((linear.residuals(block)[:, 0] / scale).astype("f4"), rows.device)}

    def check_some_is_left() -> None:
        if not rows.agree(POPULATION.mean(rows, lambda b: b["tilt"].square()) > LEAST_LEFT):
            raise Determined.of(design.schema.names["instrument"])

    rows.store(residual)
    check_some_is_left()
    within.backfit(rows, "tilt", training)
    within.centre_by_period(rows, "tilt")
    check_some_is_left()

    mean = POPULATION.mean(rows, lambda block: block["tilt"].abs())
    sizes = rows.regression(lambda block: {"target": block["tilt"].abs() / mean})
    store_out_of_fold(sizes, "mean_size", fit_auto(sizes).members)
    shrink(sizes, "mean_size", torch.inf)

    def columns(block: Block) -> Columns:
        size = block["mean_size"].clamp(min=LEAST_SIZE)
        return {
            "recentred": (block["tilt"] / mean / size)[:, None],
            "mean_sizes": size[:, None],
            "treatment_residuals": block["net_treatment"][:, None],
        }

    rows.store(columns)
    return rows.gaining(FirstStage)
