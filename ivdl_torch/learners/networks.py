"""Regressions by gradient descent: the built-in MLP, or the user's own module."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ivdl_torch.data.rows import Rows
from ivdl_torch.errors import InputError
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.gram import TINY, design_effect
from ivdl_torch.learners.inputs import input_scales
from ivdl_torch.learners.modules import EffectModule
from ivdl_torch.learners.recipes import EFFECT, OWN_MODULE, Plan, Recipe
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Copies, Rescaled, StackedMLP


@dataclass(frozen=True)
class Embedding:
    """Further inputs for an MLP, and ``(members, inputs)`` scales of how much each matters."""

    module: Expansion
    scales: Tensor


def fit_mlp(
    rows: Rows, training: Training, recipe: Recipe = EFFECT, embedding: Embedding | None = None
) -> Fit:
    """An MLP that starts at the mean, on the inputs that seem to matter."""
    plan = recipe.plan(rows, training, rows.total_weight() / design_effect(rows))
    scales, module = input_scales(rows), None
    if embedding is not None:
        scales, module = torch.cat([scales, embedding.scales], dim=1), embedding.module
    sizes = [scales.shape[1], *plan.hidden, 1]
    network = StackedMLP.initial(rows.folds, sizes, training.generator(), scales, module)
    return train(network, rows, training, plan)


def fit_module(module: nn.Module, rows: Rows, training: Training, binary: bool) -> Fit:
    """A copy of the user's module for each fold. With ``binary`` it gives a logit."""
    # Dropout and lazy layers draw from the global generator.
    with torch.random.fork_rng([rows.device] if rows.device.type == "cuda" else []):
        torch.default_generator.manual_seed(training.seed)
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
    network: nn.Module, rows: Rows, training: Training, plan: Plan, binary: bool = False
) -> Fit:
    """Train on a standardised target, with weights of mean 1, and scale the result back."""
    mean_weight, center, scale = rows.total_weight() / rows.count, 0.0, 1.0
    if not binary:
        center = rows.mean(lambda block: block["target"])
        scale = math.sqrt(rows.mean(lambda block: (block["target"] - center).square()) + TINY)
    standardised = rows.view(
        lambda block: {
            "target": (block["target"] - center) / scale,
            "weight": block["weight"] / mean_weight,
        }
    )
    module = EffectModule(network, plan.schedule, binary)
    training.run(module, standardised, ["features", "target", "weight"], plan.batch_size)
    return Fit(Rescaled(module.best["target"].to(rows.device), center, scale, binary))
