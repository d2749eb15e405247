"""Every column of a block, in the order in which the stages add them.

Each has a value for every row. Outcomes and effects are in the outcome's standard deviations.
"""

from collections import ChainMap
from typing import Any, Literal, NotRequired, TypedDict, TypeVar, cast

from torch import Tensor


class Block(TypedDict):
    """As loaded. ``instrument`` is a row's value or sign, and ``position`` its place in the input.

    ``treatment`` is boolean, unless it is a dose or an arm net of the other arms. Each set of fixed
    effects has a further column, ``level_0`` and so on.
    """

    features: Tensor
    outcome: Tensor
    treatment: Tensor
    instrument: Tensor
    weight: Tensor
    position: Tensor
    fold: Tensor
    cluster: NotRequired[Tensor]
    second_cluster: NotRequired[Tensor]
    copies: NotRequired[Tensor]  # The people in a piece of a counted row.
    row: NotRequired[Tensor]  # That row's place in the input.
    stratum: NotRequired[Tensor]
    inflation: NotRequired[Tensor]  # Of a row's variance, for its stratum's fitted mean.
    usable: NotRequired[Tensor]  # Whether the instrument varies within that stratum.
    late_weight: NotRequired[Tensor]
    instruments: NotRequired[Tensor]  # The features of a general instrument.
    tilt: NotRequired[Tensor]  # The size of its recentred form g, over the mean size at x.
    mean_size: NotRequired[Tensor]  # That mean.
    second_moment: NotRequired[Tensor]  # The mean square of the tilt at x.
    surprise: NotRequired[Tensor]  # The treatment's residual, given x.
    mutuality: NotRequired[Tensor]  # The many-instrument factor on a row's variance.
    distance: NotRequired[Tensor]  # From a cutoff, in bandwidths, and negative below it.
    jump_weight: NotRequired[Tensor]  # A column's mean times this is its bias-corrected jump there.
    jump_scale: NotRequired[Tensor]  # From a gap between the signs of g to one between z's values.
    outcome_jump: NotRequired[Tensor]  # One value for all rows, with no adjustment for features.
    uptake_jump: NotRequired[Tensor]
    offer: NotRequired[Tensor]  # A binary instrument's own value, beside fixed effects.
    net_outcome: NotRequired[Tensor]  # Less those effects and its fit on x.
    net_treatment: NotRequired[Tensor]
    response: NotRequired[Tensor]  # One value for all rows, from `fixed_effects.take_step`.
    observed: NotRequired[Tensor]  # Whether the outcome was seen, if some are not.
    time: NotRequired[Tensor]  # Of follow-up, over the horizon and at most 1.
    event: NotRequired[Tensor]  # Whether that ended in the event.
    last_step: NotRequired[Tensor]  # That time in discrete steps.
    cell: NotRequired[Tensor]  # The row's instrument and treatment, as one number.
    chance_seen: NotRequired[Tensor]  # That of being observed, or followed up to the horizon.
    origin: NotRequired[Tensor]  # The row's place in the table, by which several outcomes line up.
    mean_dose: NotRequired[Tensor]  # At x, for a curve.
    terms: NotRequired[Tensor]  # Of its sieve.
    encoder_fold: NotRequired[Tensor]  # The fold on which the user's encoder was trained.
    arm: NotRequired[Tensor]  # Of three or more. The reference is 0.
    effect_scores: NotRequired[Tensor]  # Γ of the contrasts so far, in the user's units.


class FirstStage(Block):
    """With what a general instrument's first stage gives, ``(rows, contrasts)``."""

    recentred: Tensor  # g, over its mean size at x.
    mean_sizes: Tensor
    split_variances: Tensor  # Of g, between sets of folds.
    treatment_residuals: Tensor
    cells_differ: Tensor  # One value for all rows: whether the size differs between small cells.


class Separated(FirstStage):
    """With each arm's g, treatment and outcome net of the other arms, ``(rows, contrasts)``."""

    net_instruments: Tensor
    net_treatments: Tensor
    net_outcomes: Tensor


class CrossFitted(Block):
    """With π before and after clipping, and the mean outcome μ and uptake p at each value of z.

    ``bias`` is what their errors seem to add to N, and ``allowance`` what may be left of that.
    """

    raw_propensity: Tensor
    propensity: Tensor
    outcome_0: Tensor
    outcome_1: Tensor
    uptake_0: Tensor
    uptake_1: Tensor
    bias: Tensor
    allowance: Tensor


class Derived(CrossFitted):
    """With μ̄, and δ before and after its floor."""

    mean_outcome: Tensor
    raw_compliance: Tensor
    compliance: Tensor


class Preliminary(Derived):
    """With Δ̃, the preliminary estimate of the CATE."""

    preliminary: Tensor


class Targeted(Block):
    """What a learner sees. The hints are the regression of an auxiliary head."""

    target: Tensor
    hint_x: NotRequired[Tensor]
    hint_y: NotRequired[Tensor]


class Finished(Preliminary, Targeted):
    """With the pseudo-outcome as ``target``, its weights, and the out-of-fold effect."""

    precision: Tensor
    loss_weight: Tensor
    weight_clipped: Tensor
    effect: Tensor


class Chunk(Targeted):
    """Part of a block. If laid out by fold, ``index`` finds its rows and ``real`` marks them."""

    index: Tensor
    real: Tensor


# The same names as values, so that a column which is written or named is checked too.
Column = Literal[
    "features", "outcome", "treatment", "instrument", "weight", "position", "fold", "cluster",
    "second_cluster", "copies", "row", "stratum", "inflation", "usable", "late_weight",
    "instruments", "tilt", "mean_size", "second_moment", "surprise", "mutuality", "encoder_fold",
    "arm", "effect_scores", "recentred", "mean_sizes", "split_variances", "treatment_residuals",
    "cells_differ", "net_instruments", "net_treatments", "net_outcomes", "raw_propensity",
    "propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1", "bias", "allowance",
    "mean_outcome", "raw_compliance", "compliance", "preliminary", "target", "hint_x", "hint_y",
    "precision", "loss_weight", "weight_clipped", "effect", "distance", "jump_weight",
    "jump_scale", "outcome_jump", "uptake_jump", "offer", "net_outcome", "net_treatment",
    "response", "observed", "time", "event", "last_step", "cell", "chance_seen", "origin",
    "mean_dose", "terms",
]  # fmt: skip
Columns = dict[Column, Tensor]
Kind = TypeVar("Kind", bound=Block)


def read(block: Block, name: Column) -> Tensor:
    """A column whose name is known only when the fit runs."""
    return cast(Any, block)[name]


def changed(block: Kind, columns: Columns) -> Kind:
    """The block with other values in some columns. The rest are still read only when asked for."""
    return cast(Kind, ChainMap(columns, cast(Any, block)))
