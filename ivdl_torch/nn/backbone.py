"""The user's backbone, a copy for each member, with the care that the built-in networks get."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any, Self

import torch
from torch import Tensor, nn

from ivdl_torch.errors import InputError
from ivdl_torch.nn.stacked import Copies, pruning_penalty, soft_clip

# From the numbers of inputs and outputs, a module that maps (rows, inputs) to (rows, outputs).
Backbone = Callable[[int, int], nn.Module]


class Gated(nn.Module):
    """Copies of a backbone with ``outputs`` outputs, between learnt gates and gains.

    The inputs are softly clipped, and multiplied by ``scales`` and ``gates``, both ``(members, 1,
    inputs)``. The scales are fixed, and a penalty shuts the gates of useless inputs. ``gains``,
    ``(members, 1, outputs or fewer)``, start at zero, so that training starts from a flat fit.
    """

    def __init__(
        self, copies: Copies, outputs: int, scales: Tensor, gates: Tensor, gains: Tensor
    ) -> None:
        super().__init__()
        self.copies, self.outputs, self.scales = copies, outputs, nn.Buffer(scales)
        self.gates, self.gains = nn.Parameter(gates), nn.Parameter(gains)

    @classmethod
    def initial(cls, backbone: Backbone, scales: Tensor, outputs: int) -> Self:
        """A member for each row of ``scales``. Their weights come from the global generator."""
        members, inputs = scales.shape
        scales = scales.cpu()[:, None]
        scales = scales * scales.square().mean(2, keepdim=True).clamp(min=1e-6).rsqrt()
        copies = Copies(built(backbone, inputs, outputs).train() for _ in range(members))
        gains = torch.zeros(members, 1, outputs).float()
        return cls(copies, outputs, scales, torch.ones_like(scales), gains)

    def forward(self, features: Tensor) -> Tensor:
        outputs = self.copies(soft_clip(features) * (self.scales * self.gates))
        return outputs[..., : self.gains.shape[2]] * self.gains

    def first_output(self) -> "Gated":
        """The same network without its other outputs."""
        gains = self.gains[..., :1].detach().clone()
        return Gated(self.copies, self.outputs, self.scales, self.gates.detach(), gains)

    @torch.no_grad()
    def fingerprint(self) -> Tensor:
        """The copies' outputs on a few fixed rows, which tell whether two modules are the same."""
        width, device = self.scales.shape[2], self.scales.device
        rows = torch.arange(4 * width, dtype=torch.float32, device=device).sin().view(1, 4, width)
        return self.copies.eval()(rows)

    def input_penalty(self) -> Tensor:
        return pruning_penalty(self.gates.abs())


def as_backbone(setting: Any) -> Backbone:
    """A callable itself, or the class that a mapping names, with its ``init_args``."""
    if not isinstance(setting, Mapping):
        return setting
    path = setting["class_path"]
    module, _, name = path.rpartition(".")
    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"network.backbone names {path}, which is not found: {error}.") from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"network.backbone names {path}, which is not a class of nn.Module.")
    return partial(kind, **setting.get("init_args") or {})


def built(backbone: Backbone, inputs: int, outputs: int) -> nn.Module:
    """A new module on the host. It has run once, which checks it and fills any lazy layers."""
    wanted = f"network.backbone({inputs}, {outputs}) must give a module that maps (rows, {inputs})"
    wanted += f" to (rows, {outputs})"
    try:
        # A copy, or a layer that the user reuses would be trained on every fold.
        module = copy.deepcopy(backbone(inputs, outputs)).to("cpu", torch.float32).eval()
        with torch.no_grad():
            shape = tuple(module(torch.zeros(3, inputs, dtype=torch.float32)).shape)
    except Exception as error:  # Each class has its own way to refuse an argument.
        raise InputError(f"{wanted}, but it failed: {error}") from error
    if shape != (3, outputs):
        raise InputError(f"{wanted}, but for 3 rows it gave the shape {shape}.")
    return module
