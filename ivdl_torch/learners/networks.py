"""Regressions by gradient descent: the built-in MLP, or the user's own module."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import nn

from ivdl_torch.data.rows import Rows
from ivdl_torch.errors import InputError
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.gram import TINY, design_effect
from ivdl_torch.learners.inputs import input_scales
from ivdl_torch.learners.modules import EffectModule, Schedule
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.stacked import Copies, Rescaled, StackedMLP

TUNE = dict(
    sparsity=0.15,
    steps=2.0,
    width=16,
    batch=512,
    lr=0.03,
    nsteps=1.0,
    nsparsity=0.1,
    nwidth=24,
    nlr=0.02,
)


@dataclass(frozen=True)
class Recipe:
    """A kind of network at 100,000 rows. `plan` adapts it to the rows and the settings."""

    width: int
    effort: float
    learning_rate: float
    sparsity: float


@dataclass(frozen=True)
class Plan:
    """The size and the budget of one network."""

    hidden: list[int]
    batch_size: int
    schedule: Schedule


def plan(recipe: Recipe, rows: Rows, training: Training, units: float) -> Plan:
    """Steps grow with the root of the rows, and batches and width slower, so time is sublinear.

    The penalty on the inputs falls with the root of ``units``, the number of independent rows.
    """
    given, growth = training.network, max(1.0, rows.count / 100_000)
    batch_size = given.batch_size or round(min(TUNE["batch"] * growth**0.3, 128 + rows.count / 40))
    steps = given.steps or round(recipe.effort * (30 + math.sqrt(rows.count)))
    schedule = Schedule(
        training.limit(steps, rows.count / (batch_size * rows.ranks)),
        given.learning_rate or recipe.learning_rate,
        sparsity=recipe.sparsity / math.sqrt(units),
        patience=given.patience,
    )
    width = given.width or 8 * round(recipe.width * growth**0.15 / 8)
    return Plan([width] * given.depth, batch_size, schedule)


def fit_mlp(rows: Rows, training: Training) -> Fit:
    """An MLP that starts at the mean, on the inputs that seem to matter."""
    units = float(rows.total(lambda block: block["weight"].sum())) / design_effect(rows)
    chosen = plan(
        Recipe(TUNE["width"], TUNE["steps"], TUNE["lr"], TUNE["sparsity"]), rows, training, units
    )
    sizes = [rows.sample.shape[1], *chosen.hidden, 1]
    network = StackedMLP.initial(rows.folds, sizes, training.generator(), input_scales(rows))
    return train(network, rows, training, chosen)


def fit_module(module: nn.Module, rows: Rows, training: Training, binary: bool) -> Fit:
    """A copy of the user's module for each fold. With ``binary`` it gives a logit."""
    # Dropout and lazy layers draw from the global generator.
    with torch.random.fork_rng([rows.device] if rows.device.type == "cuda" else []):
        torch.default_generator.manual_seed(training.seed)
        network = Copies(copy.deepcopy(module) for _ in range(rows.folds)).to(rows.device)
        network.eval()(rows.sample[None, :3])
        return train(
            network.train(), rows, training, plan(Recipe(0, 4, 0.01, 0), rows, training, 1), binary
        )


def check_module(name: str, module: nn.Module, width: int) -> None:
    wanted = f"{name} must map (rows, {width}) features to one value a row"
    try:
        with torch.no_grad(), torch.random.fork_rng([]):
            shape = tuple(copy.deepcopy(module).cpu().eval()(torch.zeros(3, width)).shape)
    except (RuntimeError, TypeError, AttributeError) as error:
        raise InputError(f"{wanted}, but it failed: {error}") from error
    if shape not in ((3,), (3, 1)):
        raise InputError(f"{wanted}, but for 3 rows it gave the shape {shape}.")
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError(f"{name} has no parameters to train.")


def train(
    network: nn.Module, rows: Rows, training: Training, chosen: Plan, binary: bool = False
) -> Fit:
    """Train on a standardised target, with weights of mean 1, and scale the result back."""
    mean_weight = float(rows.total(lambda block: block["weight"].sum())) / rows.count
    center, scale = 0.0, 1.0
    if not binary:
        center = rows.mean(lambda block: block["target"])
        scale = math.sqrt(rows.mean(lambda block: (block["target"] - center).square()) + TINY)
    standardised = rows.view(
        lambda block: {
            "target": (block["target"] - center) / scale,
            "weight": block["weight"] / mean_weight,
        }
    )
    module = EffectModule(network, chosen.schedule, binary)
    training.run(module, standardised, ["features", "target", "weight"], chosen.batch_size)
    return Fit(Rescaled(module.best["target"].to(rows.device), center, scale, binary))
