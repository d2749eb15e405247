"""Regressions by gradient descent: a built-in network, or the user's own module."""

import copy
import math
from dataclasses import replace

import torch
from torch import nn

from ivdl_torch.errors import InputError
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.neural.initial import initial_network
from ivdl_torch.learners.neural.input_scales import input_scales
from ivdl_torch.learners.neural.modules import AuxiliaryModule, EffectModule
from ivdl_torch.learners.neural.recipes import EFFECT, OWN_MODULE, Plan, Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import TINY, independent_rows
from ivdl_torch.nn.stacked import Copies, Rescaled
from ivdl_torch.rows import Column, Regression

LEAST_VARIANCE = 0.01  # Where the treatment varies less given z, the auxiliary head fades out.
AUXILIARY: tuple[Column, ...] = ("hint_x", "hint_y")


def fit_network(
    rows: Regression,
    training: Training,
    recipe: Recipe = EFFECT,
    start: nn.Module | None = None,
    members: int | None = None,
) -> Fit:
    """A network that begins at the mean. With a ``start``, it learns what to add to that.

    Given ``members``, it has one for only so many of the folds.
    """
    plan = recipe.plan(rows, training, independent_rows(rows))
    outputs = 2 if has_auxiliary(rows) else 1
    scales, rows = input_scales(rows)[:members], replace(rows, folds=members or rows.folds)
    network = initial_network(rows, plan, outputs, training, scales)
    return train(network, rows, training, plan, start=start)


def fit_module(module: nn.Module, rows: Regression, training: Training, binary: bool) -> Fit:
    """A copy of the user's module for each fold. With ``binary`` it gives a logit."""
    with training.seeded(rows.device):
        network = Copies(copy.deepcopy(module) for _ in range(rows.folds))
        network.to(rows.device, torch.float32)
        network.eval()(rows.sample[None, :3])
        return train(network.train(), rows, training, OWN_MODULE.plan(rows, training), binary)


def check_module(name: str, module: nn.Module, width: int) -> None:
    wanted = f"{name} must map (rows, {width}) features to one value a row"
    try:
        with torch.no_grad(), torch.random.fork_rng([]):
            trial = copy.deepcopy(module).to("cpu", torch.float32).eval()
            shape = tuple(trial(torch.zeros(3, width, dtype=torch.float32)).shape)
    except (RuntimeError, TypeError, AttributeError) as error:
        raise InputError(f"{wanted}, but it failed: {error}") from error
    if shape not in ((3,), (3, 1)):
        raise InputError(f"{wanted}, but for 3 rows it gave the shape {shape}.")
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError(f"{name} has no parameters to train.")


def train(
    network: nn.Module,
    rows: Regression,
    training: Training,
    plan: Plan,
    binary: bool = False,
    start: nn.Module | None = None,
) -> Fit:
    """Train on a standardised target, and scale the result back."""
    rows, center, scale = standardised(rows, binary)
    if start is not None:  # A copy, since training changes its mode.
        start = Rescaled(copy.deepcopy(start).train(), 0.0, 1 / scale, logistic=False)
    names: list[Column] = ["features", "target", "weight"]
    module: AuxiliaryModule | EffectModule
    if has_auxiliary(rows):
        module = AuxiliaryModule(network, plan.schedule, start)
        training.run(module, with_plain_auxiliary(rows), [*names, *AUXILIARY], plan.batch_size)
        best = module.best["target"].first_output()  # type: ignore[operator]
    else:
        module = EffectModule(network, plan.schedule, binary, start)
        training.run(module, rows, names, plan.batch_size)
        best = module.best["target"]
    return Fit(Rescaled(best.to(rows.device), center, scale, binary))


def standardised(rows: Regression, binary: bool = False) -> tuple[Regression, float, float]:
    """With weights of mean 1, and the target less a centre over a scale, which are given too."""
    mean_weight, center, scale = rows.total_weight() / rows.count, 0.0, 1.0
    if not binary:
        center = rows.mean(lambda block: block["target"])
        scale = math.sqrt(rows.mean(lambda block: (block["target"] - center).square()) + TINY)
    scaled = rows.view(lambda block: {"target": (block["target"] - center) / scale})
    return scaled.view(lambda block: {"weight": block["weight"] / mean_weight}), center, scale


def has_auxiliary(rows: Regression) -> bool:
    return AUXILIARY[0] in rows.first


def with_plain_auxiliary(rows: Regression) -> Regression:
    """With the auxiliary regression's mean slope removed, and its columns of about unit size."""
    across = rows.mean(lambda block: block["hint_x"].square())
    slope = rows.mean(lambda block: block["hint_x"] * block["hint_y"]) / (across + TINY)
    noise = rows.mean(lambda block: (block["hint_y"] - slope * block["hint_x"]).square())
    return rows.view(
        lambda block: {
            "hint_x": block["hint_x"] / math.sqrt(across + LEAST_VARIANCE),
            "hint_y": (block["hint_y"] - slope * block["hint_x"]) / math.sqrt(noise + TINY),
        }
    )
