"""Settings as JSON. An object of the user's leaves only its name, which no later fit accepts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivdl_torch.rows.devices import GRADIENT_CLIPPING

# The rest of Lightning's arguments describe one machine, or hold objects.
PORTABLE: tuple[str, ...]
PORTABLE = ("precision", "max_steps", "max_epochs", "accumulate_grad_batches", "val_check_interval")
PORTABLE += GRADIENT_CLIPPING


def plain_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    trainer = {name: value for name, value in parameters["trainer"].items() if name in PORTABLE}
    return plain({k: v for k, v in parameters.items() if k != "verbose"} | {"trainer": trainer})


def plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not hasattr(value, "fit"):
        value = vars(value)
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else f"<{name_of(value)}>"


def name_of(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__).strip("<>")


def restore_backbone(network: dict[str, Any], given: Any) -> Any:
    """Put the ``given`` backbone among the saved ``network`` settings, and return it.

    A class path or its class gets the saved ``init_args``. No saved path is imported unasked.
    """
    saved = network.get("backbone")
    entry = saved if isinstance(saved, dict) else {}
    path = f"{given.__module__}.{given.__qualname__}" if isinstance(given, type) else None
    if isinstance(given, str):
        given = entry | {"class_path": given}
    elif path and path == entry.get("class_path"):
        given = entry
    if given is not None:
        network["backbone"] = given
    elif isinstance(saved, dict):
        network["backbone"] = f"<{saved['class_path'].rpartition('.')[2]}>"
    return given
