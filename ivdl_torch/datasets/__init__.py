"""Built-in studies, and simulations whose true effects are known."""

from ivdl_torch.datasets.simulations import Simulation, simulate
from ivdl_torch.datasets.studies import load_frame, load_study

__all__ = ["Simulation", "load_frame", "load_study", "simulate"]
