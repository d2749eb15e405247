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
from ivdl_torch.learners.modules import EffectModule, Schedule
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.stacked import Copies, Rescaled, StackedMLP

TUNE = dict(
    sparsity=1.0,
    steps=2.0,
    width=32,
    batch=512,
    decay=0.0,
    lr=1.0,
    nsteps=1.0,
    nsparsity=1.0,
    nwidth=32,
)


@dataclass(frozen=True)
class Plan:
    """The size and the budget of one network, where the settings leave them open."""

    hidden: list[int]
    batch_size: int
    schedule: Schedule


def plan(rows: Rows, training: Training, effort: float, sparsity: float) -> Plan:
    """Steps grow with the root of the rows and batches with the rest, so time is below linear."""
    network = training.network
    growth = max(1.0, rows.count / 100_000) ** 0.35
    batch_size = network.batch_size or round(min(TUNE["batch"] * growth, 128 + rows.count / 40))
    steps = network.steps or round(effort * (30 + math.sqrt(rows.count)))
    steps = training.limit(steps, rows.count / (batch_size * rows.ranks))
    width = network.width or (TUNE["width"] if rows.count < 2_000_000 else 64)
    schedule = Schedule(
        steps, network.learning_rate * TUNE["lr"], TUNE["decay"], sparsity, network.patience
    )
    return Plan([width] * network.depth, batch_size, schedule)


def fit_mlp(rows: Rows, training: Training) -> Fit:
    """An MLP that starts at the mean. Its inputs are penalised by the size of the noise."""
    units = float(rows.total(lambda block: block["weight"].sum())) / design_effect(rows)
    chosen = plan(
        rows, training, effort=TUNE["steps"], sparsity=TUNE["sparsity"] / math.sqrt(units)
    )
    sizes = [rows.sample.shape[1], *chosen.hidden, 1]
    return train(
        StackedMLP.initial(rows.folds, sizes, training.generator()), rows, training, chosen
    )


def fit_module(module: nn.Module, rows: Rows, training: Training, binary: bool) -> Fit:
    """A copy of the user's module for each fold. With ``binary`` it gives a logit."""
    # Dropout and lazy layers draw from the global generator.
    with torch.random.fork_rng([rows.device] if rows.device.type == "cuda" else []):
        torch.default_generator.manual_seed(training.seed)
        network = Copies(copy.deepcopy(module) for _ in range(rows.folds)).to(rows.device)
        network.eval()(rows.sample[None, :3])
        return train(network.train(), rows, training, plan(rows, training, 4, 0), binary)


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
