"""What a learner needs in order to add to a model that is already fitted."""

from collections.abc import Callable

import torch
from torch import Tensor

from ivdl_torch.data.rows import Block

# From a chunk of rows, every member's prediction of ``target``: ``(members, rows)``. A correction
# learns from each member's errors on that member's own training rows, so no fold leaks.
Start = Callable[[Block], Tensor]


def newton_step(prediction: Tensor, target: Tensor, binary: bool) -> tuple[Tensor, Tensor]:
    """Each row's error and the loss's curvature. With ``binary`` the prediction is a logit."""
    if not binary:
        return target - prediction, torch.ones_like(prediction)
    chance = prediction.sigmoid()
    error = target - chance
    # The bound by the error keeps one badly missed row from throwing the step.
    return error, torch.maximum(chance * (1 - chance), error.abs() / 4).clamp(min=1e-7)
