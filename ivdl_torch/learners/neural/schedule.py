"""How long and how fast a network trains."""

from dataclasses import dataclass
from typing import Any

LAST_RATE = 0.1  # The rate ends at this share of its peak, which tames late noise.


@dataclass(frozen=True)
class Schedule:
    """How a stacked network is trained.

    Attributes:
        steps: Length of the learning-rate schedule.
        weight_decay: If ``None``, the optimiser keeps its own.
        patience: Checks of the held-out loss without progress before training stops.
        sparsity: Penalty that switches off a built-in network's useless inputs.
        warmup: Steps over which the learning rate rises from zero.
        shrinkage: Penalty that draws the vectors of a category's levels towards zero.
        optimizer: As in `Network`. If unset it is AdamW, with orthogonal gradients where they suit.
    """

    steps: int
    learning_rate: float = 0.03
    weight_decay: float | None = 0.0
    sparsity: float = 0.0
    patience: int = 4
    warmup: int = 0
    shrinkage: float = 0.0
    optimizer: Any = None

    def rate(self, step: int) -> float:
        """The share of the peak learning rate."""
        decay = LAST_RATE + 2 * max(0.0, 1 - step / self.steps)
        return min(1.0, (step + 1) / (self.warmup + 1), decay)
