"""Write a fitted network as plain data, and build it again from known classes alone."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch.errors import InputError
from ivdl_torch.learners.scikit import Estimators
from ivdl_torch.nn.backbone import Gated, as_backbone, built
from ivdl_torch.nn.bases import Expansion, Gaussians, Identity, Paired, Ramps
from ivdl_torch.nn.effect import ArmEffects, EffectNetwork
from ivdl_torch.nn.embeddings import Levels, NumberEmbedding
from ivdl_torch.nn.encoded import Encoded
from ivdl_torch.nn.forest import Forest
from ivdl_torch.nn.local import LocalLinear
from ivdl_torch.nn.residual import StackedResidual
from ivdl_torch.nn.response import Response
from ivdl_torch.nn.stacked import Copies, Mixture, Rescaled, StackedMLP

# These names and their constructors' arguments are part of the saved format.
KINDS = (
    *(EffectNetwork, Estimators, Expansion, Forest, Gaussians, Identity, Levels, LocalLinear),
    *(Mixture, NumberEmbedding, Paired, Ramps, Rescaled, StackedMLP, StackedResidual),
    *(ArmEffects, Encoded, Gated, Response),
)
ROUNDING = 1e-3  # Of a backbone's outputs, between devices.
CLASSES: dict[str, type[nn.Module]] = {kind.__name__: kind for kind in KINDS}


@dataclass
class Parts:
    """What JSON cannot hold: tensors, scikit-learn models, and the user's own module."""

    tensors: dict[str, Tensor] = field(default_factory=dict)
    models: list[Any] = field(default_factory=list)
    module: nn.Module | None = None
    keeps_modules: bool = False  # Whether the user's join the ``models``, as a pickle allows.
    backbone: Any = None  # The setting that builds the user's backbone.

    def describe(self, value: Any) -> Any:
        """JSON for a value. What it cannot hold is added to these parts."""
        if value is None or isinstance(value, bool | int | float):
            return value
        if isinstance(value, Tensor):
            key = str(len(self.tensors))
            self.tensors[key] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
            return {"tensor": key}
        if isinstance(value, list | nn.ModuleList | nn.ParameterList):
            return [self.describe(item) for item in value]
        if isinstance(value, Copies) and self.keeps_modules:
            return {"members": [self._keep(member) for member in value.members]}
        if isinstance(value, Copies):
            states = [member.state_dict().items() for member in value.members]
            return {"copies": [{k: self.describe(v) for k, v in state} for state in states]}
        if not isinstance(value, nn.Module):
            return self._keep(value)
        names = inspect.signature(type(value)).parameters if "__init__" in vars(type(value)) else ()
        held = (name for name in names if hasattr(value, name))  # An old pickle lacks later ones.
        arguments = {name: self.describe(getattr(value, name)) for name in held}
        record = {"class": type(value).__name__, "arguments": arguments}
        if isinstance(value, Gated) and not self.keeps_modules:
            record["fingerprint"] = self.describe(value.fingerprint())
        return record

    def _keep(self, model: Any) -> dict[str, int]:
        self.models.append(model)
        return {"model": len(self.models) - 1}

    def rebuild_networks(self, value: Any) -> Any:
        """One network or a list of them, ready to predict."""
        built = self.rebuild(value)
        return (nn.ModuleList(built) if isinstance(built, list) else built).eval()

    def rebuild(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.rebuild(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            return self.tensors[value["tensor"]]
        if "model" in value:
            return self.models[value["model"]]
        if "members" in value:
            return Copies(self.rebuild(value["members"]))
        if "copies" in value:
            return self._copies(value["copies"])
        return self._gated(value) if "fingerprint" in value else self._construct(value)

    def _construct(self, value: dict[str, Any]) -> Any:
        arguments = {name: self.rebuild(item) for name, item in value["arguments"].items()}
        return CLASSES[value["class"]](**arguments)

    def _gated(self, value: dict[str, Any]) -> Gated:
        if self.backbone is None:
            raise InputError(
                "This model's backbone is yours, and no code is saved or imported unasked. Pass "
                "it again: IVDL.load(folder, backbone=...), or --backbone with its class_path."
            )
        given = value["arguments"]
        sizes = self.rebuild(given["scales"]).shape[2], given["outputs"]
        with torch.random.fork_rng([]):
            module = built(as_backbone(self.backbone), *sizes)
        gated, saved = (
            replace(self, module=module)._construct(value),
            self.rebuild(value["fingerprint"]),
        )
        if not (gated.fingerprint() - saved).norm() <= ROUNDING * saved.norm():
            raise InputError(
                "With the saved weights, this backbone gives other values than the fitted one. "
                "Build it with the same arguments, and keep its random tensors as buffers."
            )
        return gated

    def _copies(self, states: Sequence[dict[str, Any]]) -> Copies:
        if self.module is None:
            raise InputError(
                "This model's last stage or encoder is a module of yours, and no code is saved. "
                "Pass one of the same form: IVDL.load(folder, module=...)."
            )
        members = [copy.deepcopy(self.module).to("cpu", torch.float32) for _ in states]
        try:
            for member, state in zip(members, states, strict=True):
                member.load_state_dict({name: self.rebuild(item) for name, item in state.items()})
        except RuntimeError as error:
            raise InputError(f"The module does not fit the saved weights: {error}") from error
        return Copies(members)
