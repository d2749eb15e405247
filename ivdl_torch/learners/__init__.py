"""Learners: stacked networks under Lightning, closed forms, and scikit-learn models."""

from ivdl_torch.learners.neural.modules import EffectModule, NuisanceModule
from ivdl_torch.learners.neural.schedule import Schedule

__all__ = ["EffectModule", "NuisanceModule", "Schedule"]
