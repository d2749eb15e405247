"""Heterogeneous treatment effects from an instrument, by direct learning."""

import random
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ivdl_torch.environment import same_environment
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.settings import Clipping, Network, Nuisances

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL
    from ivdl_torch.estimator.candidates import rank_models
    from ivdl_torch.estimator.data_module import IVDataModule
    from ivdl_torch.files.reading import read_table

__all__ = [
    "IVDL",
    "Clipping",
    "IVDLWarning",
    "IVDataModule",
    "InputError",
    "Network",
    "Nuisances",
    "rank_models",
    "read_table",
]
__version__ = "0.3.0"

# Imported on first use: torch takes seconds to load, and `--help` should not wait for it.
_HOMES = {"IVDL": "estimator", "rank_models": "ranking", "read_table": "files.reading"}
_HOMES["IVDataModule"] = "estimator.data_module"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    state = random.getstate()  # Importing Lightning draws from it.
    with same_environment():
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    random.setstate(state)
    return globals()[name]
