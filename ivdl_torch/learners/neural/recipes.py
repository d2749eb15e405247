"""How large each network is and how long it trains, where the settings leave that open."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ivdl_torch.learners.neural.schedule import Schedule
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Rows
from ivdl_torch.rows.storage import capacity

USUAL_ROWS = 100_000  # The recipes were tuned at this size.
# Powers of the rows beyond that, for the batch, the rate and the width. Higher ones cost time.
BATCH_GROWTH, RATE_GROWTH, WIDTH_GROWTH = 0.2, -0.25, 0.15
# The batch grows by a further power, until a CPU's step outweighs its overhead or a GPU's is about
# a block, if the device has so many bytes for each hidden unit.
STEP_GROWTH, MOST_FACTOR, UNIT_BYTES = 0.7, {"cpu": 2, "cuda": 25}, 160
# Steps fall with the rows in each, on all devices: in proportion up to this factor, and then with
# its root. The rate rises with a lower power. A GPU, whose steps are cheap, saves fewer.
FULL_PACE, RATE_PACE = {"cpu": 4, "cuda": 2}, 0.25
# A small study's batch is so many rows plus one in so many. Smaller ones are noisier.
LEAST_BATCH, BATCH_SHARE = 128, 40
# What steadies a residual network: more of each slows its learning.
WEIGHT_DECAY, WARMUP = 0.1, 30
# Of the prior on a level's vector. More keeps rare levels from being learnt by heart.
LEVEL_PRECISION = 10.0


@dataclass(frozen=True)
class Plan:
    hidden: list[int]
    batch_size: int
    schedule: Schedule
    backbone: Any  # mlp, residual, or the user's.


@dataclass(frozen=True)
class Recipe:
    """A kind of network, for up to `USUAL_ROWS` rows. It takes ``root_steps`` per root of rows.

    Its ``backbone`` is a plain MLP, a residual network with embeddings, or else the user's module.
    """

    width: int
    least_steps: int
    root_steps: float
    learning_rate: float
    sparsity: float
    depth: int = 2
    batch_size: int = 1024
    backbone: str | None = "mlp"

    def plan(self, rows: Rows, training: Training, units: float | None = None) -> Plan:
        """More rows get a wider network, larger batches and a lower rate. Time stays sublinear.

        Large data, above all on a GPU or on several devices, take fewer and larger steps.
        The penalty on the inputs falls with the root of ``units``, the number of independent rows.
        """
        given, growth = training.network, max(1.0, rows.count / USUAL_ROWS)
        backbone = self.backbone and (given.backbone or self.backbone)
        usual_batch = min(
            self.batch_size * growth**BATCH_GROWTH, LEAST_BATCH + rows.count / BATCH_SHARE
        )
        width = given.width or 8 * round(self.width * growth**WIDTH_GROWTH / 8)
        hidden = [width] * (given.depth or self.depth)
        usual_steps = math.hypot(self.least_steps, self.root_steps * rows.count**0.5)
        spare, full_pace = usual_steps / self.least_steps, FULL_PACE[rows.device.type]
        most_pace = max(spare, spare**2 / full_pace)  # More rows in a step would save no steps.
        larger = min(step_factor(rows, usual_batch * sum(hidden), growth), most_pace / rows.ranks)
        # The memory that the user's network needs for a row is not known.
        larger = 1.0 if given.batch_size or not isinstance(backbone, str) else max(1.0, larger)
        batch_size = given.batch_size or round(usual_batch * larger)
        pace = min(larger * rows.ranks, most_pace)
        steps = given.steps or round(usual_steps / min(pace, math.sqrt(full_pace * pace)))
        schedule = Schedule(
            training.limit(steps, rows.count / (batch_size * rows.ranks)),
            given.learning_rate or self.learning_rate * growth**RATE_GROWTH * pace**RATE_PACE,
            sparsity=self.sparsity / math.sqrt(units or rows.count),
            patience=given.patience,
            optimizer=given.optimizer,
        )
        if backbone == "residual":
            shrinkage = LEVEL_PRECISION / (units or rows.count)
            warmup = min(WARMUP, schedule.steps // 10)
            schedule = replace(
                schedule, weight_decay=WEIGHT_DECAY, warmup=warmup, shrinkage=shrinkage
            )
        if given.weight_decay is not None or given.optimizer is not None:
            schedule = replace(schedule, weight_decay=given.weight_decay)
        return Plan(hidden, batch_size, schedule, backbone)


def step_factor(rows: Rows, units: float, growth: float) -> float:
    """How many times larger this device's batch is than one with so many hidden ``units``."""
    room = capacity(rows.device) / (UNIT_BYTES * rows.folds * max(units, 1))
    return max(1.0, min(growth**STEP_GROWTH, MOST_FACTOR[rows.device.type], room))


NUISANCE = Recipe(width=24, least_steps=180, root_steps=0.8, learning_rate=0.025, sparsity=0.1)
COMPLIANCE = Recipe(width=8, least_steps=70, root_steps=0.5, learning_rate=0.03, sparsity=0.15)
EFFECT = Recipe(width=16, least_steps=180, root_steps=1.2, learning_rate=0.03, sparsity=0.15)
OWN_MODULE = Recipe(
    width=0, least_steps=500, root_steps=4, learning_rate=0.01, sparsity=0, backbone=None
)

# The user's encoder on the nuisances, and then on the effect, whose noise would soon undo that.
ENCODER = Recipe(32, 600, 8, 0.003, sparsity=0, depth=1, batch_size=256, backbone=None)
TUNING = replace(ENCODER, least_steps=100, root_steps=1, learning_rate=0.0005)
# The largest network at the usual effort.
GROWN = Recipe(40, 450, 6.0, 0.013, sparsity=0.25, depth=3, batch_size=512, backbone="residual")
RUNG = 4  # Each rung of the ladder costs about this many times the one before.


def ladder(effort: float) -> list[Recipe]:
    """What is tried after the small network, in turn. It takes two to see what growing does."""
    count = 2 + max(0, math.floor(math.log(effort, RUNG) + 1e-9))
    return [scaled(GROWN, effort / RUNG**below) for below in reversed(range(count))]


def scaled(recipe: Recipe, cost: float) -> Recipe:
    """At about ``cost`` times the computing, most of which goes to steps."""
    return replace(
        recipe,
        width=max(8, 8 * round(recipe.width * cost**0.25 / 8)),
        depth=recipe.depth - (cost < 1),
        least_steps=math.ceil(recipe.least_steps * cost**0.4),
        root_steps=recipe.root_steps * cost ** (2 / 3),
        learning_rate=recipe.learning_rate * cost**-0.1,
    )
