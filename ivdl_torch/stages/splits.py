"""Repeat the nuisance stage on new folds, average its values, and measure what the folds move."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from torch import Tensor

from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.settings import Settings
from ivdl_torch.stages.average import Average, average
from ivdl_torch.stages.columns import is_known
from ivdl_torch.stages.nuisances import VALUES

# The folds matter most where the first stage's F is low, and new ones are cheap on few rows.
WEAK_REPEATS, STRONG, CHEAP_ROWS = 5, 50, 20_000


@dataclass(frozen=True)
class Splits:
    """What the nuisance stage found on ``count`` sets of folds.

    Attributes:
        tangled: Whether it needed more than a small network.
        leftover: The summary's ``leftover_confounding``, from the split with the median verdict.
        covariance: What the choice of folds leaves in the means of N, D and Γ, in the user's units.
    """

    count: int
    tangled: bool
    leftover: dict[str, Any]
    covariance: np.ndarray


def average_splits(
    rows: Rows, settings: Settings, cross_fit: Callable[[str], dict[str, Any]], scale: float
) -> Splits:
    """Call ``cross_fit`` with each split's name, and keep the means of the values it stores.

    ``scale`` is the outcome's, which turns the stored units into the user's.
    """
    found, averages = [cross_fit("nuisance")], [average(rows, settings)]
    for repeat in range(2, 1 + (settings.repeats or usual_repeats(rows, settings, averages[0]))):
        rows.store(lambda block: {f"earlier_{name}": block[name] for name in VALUES})
        found.append(cross_fit(f"nuisance {repeat}"))
        averages.append(average(rows, settings))
        rows.store(partial(running_mean, repeat))
        rows.drop(*(f"earlier_{name}" for name in VALUES))
    checks = sorted((each["leftover"] for each in found), key=itemgetter("found", "bias"))
    tangled = any(each["tangled"] for each in found)
    return Splits(len(found), tangled, checks[len(found) // 2], split_covariance(averages, scale))


def usual_repeats(rows: Rows, settings: Settings, first: Average) -> int:
    """A model of the user's may be slow, so it is fitted once unless they ask for more."""
    learners = settings.nuisances.propensity, settings.nuisances.outcome, settings.nuisances.uptake
    is_learnt = not all(is_known(rows, name) for name in VALUES)
    is_cheap = rows.count <= CHEAP_ROWS and all(isinstance(each, str) for each in learners)
    return WEAK_REPEATS if is_learnt and is_cheap and first.strength < STRONG else 1


def running_mean(count: int, block: Block) -> dict[str, Tensor]:
    return {name: block[f"earlier_{name}"].lerp(block[name], 1 / count) for name in VALUES}


def split_covariance(averages: list[Average], scale: float) -> np.ndarray:
    """Γ is not known yet, so its mean is taken to move as the LATE does."""
    if len(averages) == 1:
        return np.zeros((3, 3))
    top, bottom = np.array([[scale * each.top, each.bottom] for each in averages]).T
    first_stage = bottom.mean() or np.inf
    late = (top - top.mean() / first_stage * bottom) / first_stage
    return np.cov([top, bottom, late]) / len(averages)
