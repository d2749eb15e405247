"""Settings as JSON. An object of the user's leaves only its name, which no later fit accepts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

# The rest of Lightning's arguments describe one machine, or hold objects.
PORTABLE = ("precision", "max_steps", "max_epochs", "accumulate_grad_batches", "val_check_interval")


def plain_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    trainer = {name: value for name, value in parameters["trainer"].items() if name in PORTABLE}
    return plain({k: v for k, v in parameters.items() if k != "verbose"} | {"trainer": trainer})


def plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not hasattr(value, "fit"):
        value = vars(value)
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else f"<{name_of(value)}>"


def name_of(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__).strip("<>")


def restore_backbone(network: dict[str, Any], given: Any) -> Any:
    """Put the ``given`` backbone among the saved ``network`` settings, and return it.

    A class path alone gets the saved ``init_args``. A saved path is never imported by itself.
    """
    saved = network.get("backbone")
    if isinstance(given, str):
        given = (saved if isinstance(saved, dict) else {}) | {"class_path": given}
    if given is not None:
        network["backbone"] = given
    elif isinstance(saved, dict):
        network["backbone"] = f"<{saved['class_path'].rpartition('.')[2]}>"
    return given
