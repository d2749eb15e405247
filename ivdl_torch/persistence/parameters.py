"""Settings as JSON. An object of the user's leaves only its name, which no later fit accepts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivdl_torch.settings import Settings

# The rest of Lightning's arguments describe one machine, or hold objects.
PORTABLE = ("precision", "max_steps", "max_epochs", "accumulate_grad_batches", "val_check_interval")


def plain_settings(settings: Settings) -> dict[str, Any]:
    return plain(settings)


def plain_trainer(trainer: Mapping[str, Any] | None) -> dict[str, Any]:
    return {name: plain(value) for name, value in (trainer or {}).items() if name in PORTABLE}


def plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not hasattr(value, "fit"):
        return {name: plain(item) for name, item in vars(value).items()}
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
