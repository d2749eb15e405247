"""Export the effect network to ONNX."""

import json
import warnings
from importlib.util import find_spec
from typing import Any

import torch

from ivdl_torch.atomic import whole_file
from ivdl_torch.errors import InputError
from ivdl_torch.learners.scikit import Estimators
from ivdl_torch.nn.effect import ArmEffects, EffectNetwork
from ivdl_torch.nn.local import LocalLinear
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.study.schema import Schema
from ivdl_torch.urls import Address


class WithResponse(torch.nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: torch.Tensor, dose: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return self.network(features), self.network.response(features, dose[:, None])[:, 0]


def write_onnx(
    network: EffectNetwork | ArmEffects, schema: Schema, path: Address, overwrite: bool
) -> None:
    """The graph maps ``features`` to ``effect``. Its metadata say how to make the features."""
    encoder = schema.covariates
    is_foreign = any(isinstance(each, Estimators | LocalLinear) for each in network.modules())
    if is_foreign or not encoder.width:
        raise InputError(
            "ONNX cannot hold a scikit-learn or local_linear last stage, or one with no covariates."
        )
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Exporting needs onnx and onnxscript. Install the extra 'onnx'.")
    with whole_file(path, overwrite) as temporary, isolated(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        inputs, outputs = {"features": torch.zeros(3, encoder.width)}, ["effect"]
        if schema.may_bend:
            inputs, outputs = inputs | {"dose": torch.zeros(3)}, [*outputs, "expected_outcome"]
        program = torch.onnx.export(
            WithResponse(network).eval() if schema.may_bend else network,
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=outputs,
            dynamic_shapes=tuple({0: "rows"} for _ in inputs),
            dynamo=True,
            verbose=False,
        )
        assert program is not None
        scaling = zip(encoder.feature_names, encoder.center, encoder.scale, strict=True)
        features = [{"name": name, "center": c, "scale": s} for name, c, s in scaling]
        program.model.metadata_props["features"] = json.dumps(features, default=float)
        if schema.arms:
            program.model.metadata_props["arms"] = json.dumps(schema.arms[1:])
        if network.reads_levels:
            program.model.metadata_props["rare_levels"] = json.dumps(encoder.rare_levels)
        program.save(temporary, external_data=False)
