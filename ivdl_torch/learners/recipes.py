"""How large each network is and how long it trains, where the settings leave that open."""

import math
from dataclasses import dataclass

from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.modules import Schedule
from ivdl_torch.learners.trainer import Training

USUAL_ROWS = 100_000


@dataclass(frozen=True)
class Plan:
    hidden: list[int]
    batch_size: int
    schedule: Schedule


@dataclass(frozen=True)
class Recipe:
    """A kind of network, for up to `USUAL_ROWS` rows. ``effort`` is its steps per root of rows."""

    width: int
    least_steps: int
    effort: float
    learning_rate: float
    sparsity: float

    def plan(self, rows: Rows, training: Training, units: float | None = None) -> Plan:
        """More rows get a wider network, larger batches and a lower rate. Time stays sublinear.

        The penalty on the inputs falls with the root of ``units``, the number of independent rows.
        """
        given, growth = training.network, max(1.0, rows.count / USUAL_ROWS)
        batch_size = given.batch_size or round(min(1024 * growth**0.2, 128 + rows.count / 40))
        steps = given.steps or round(math.hypot(self.least_steps, self.effort * rows.count**0.5))
        schedule = Schedule(
            training.limit(steps, rows.count / (batch_size * rows.ranks)),
            given.learning_rate or self.learning_rate * growth**-0.25,
            sparsity=self.sparsity / math.sqrt(units or rows.count),
            patience=given.patience,
        )
        width = given.width or 8 * round(self.width * growth**0.15 / 8)
        return Plan([width] * given.depth, batch_size, schedule)


NUISANCE = Recipe(width=24, least_steps=180, effort=0.8, learning_rate=0.025, sparsity=0.1)
COMPLIANCE = Recipe(width=8, least_steps=70, effort=0.5, learning_rate=0.03, sparsity=0.15)
EFFECT = Recipe(width=16, least_steps=180, effort=1.4, learning_rate=0.03, sparsity=0.15)
OWN_MODULE = Recipe(width=0, least_steps=500, effort=4, learning_rate=0.01, sparsity=0)
