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
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
