"""A fitted model's pickle: the saved format with its rows, beside the user's own objects.

So a pickle names none of the library's inner classes, and those are free to change.
"""

import json
from typing import Any

import safetensors.torch

from ivdl_torch.persistence.fitted import Fitted, content_of, fitted_from, networks_of
from ivdl_torch.persistence.folder import FORMAT, check_format
from ivdl_torch.persistence.parts import Parts
from ivdl_torch.rows.isolation import isolated


def pickled(fitted: Fitted) -> dict[str, Any]:
    parts = Parts(keeps_modules=True)
    content, files = content_of(fitted, with_rows=fitted.has_rows)
    content["network"] = parts.describe(networks_of(fitted))
    return {
        "format": FORMAT,
        "content": json.dumps(content),
        "weights": safetensors.torch.save(parts.tensors),
        "files": files,
        "objects": parts.models,
        "parameters": fitted.parameters,
    }


@isolated()
def unpickled(state: dict[str, Any]) -> Fitted:
    check_format(state["format"], "This pickled model")
    content = json.loads(state["content"])
    parts = Parts(safetensors.torch.load(state["weights"]), state["objects"])
    networks = parts.rebuild_networks(content["network"])
    return fitted_from(content, networks, state["files"], state["parameters"])
