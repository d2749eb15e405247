"""The weights under which a mean can be taken, each by name.

==============  ==========================================  ===========================
name            a row counts by                             used for
==============  ==========================================  ===========================
`POPULATION`    its sample weight and frequency weight      the ATE, and the mean of δ
`LATE`          that, times its `late_factor`               the LATE: mean N / mean D
`LOSS`          that, times its precision and ω, capped     the regression for the CATE
==============  ==========================================  ===========================
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ivdl_torch.rows import Block, Column, Kind, Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.study.schema import Schema

SAMPLING: tuple[Column, ...] = ("cluster", "second_cluster", "copies")


@dataclass(frozen=True)
class Weight:
    """A weight for each row, as a function of a block."""

    of: Callable[[Any], Tensor]

    def applied(self, rows: Rows[Kind]) -> Rows[Kind]:
        """The rows with this as their ``weight``, which is the one that a learner reads."""
        return rows.view(lambda block: {"weight": self.of(block)})

    def mean(self, rows: Rows[Kind], values: Callable[[Kind], Tensor]) -> float:
        return rows.mean(values, self.of)


def population_weight(block: Block) -> Tensor:
    return block["weight"]


def late_weight(block: Block) -> Tensor:
    return block["weight"] * late_factor(block)


def late_factor(block: Block) -> Tensor | float:
    """With named strata, how far the instrument varies in the row's own, as in 2SLS."""
    return block.get("late_weight", 1.0)


def loss_weight(block: Finished) -> Tensor:
    return block["loss_weight"]


POPULATION, LATE, LOSS = Weight(population_weight), Weight(late_weight), Weight(loss_weight)


@dataclass(frozen=True)
class Weights:
    """How this study's rows are weighted and sampled.

    Attributes:
        are_equal: Whether the nuisances can be fitted by a model that takes no weights.
        sampling: The columns that the standard errors allow for.
    """

    are_equal: bool
    sampling: tuple[Column, ...]

    @classmethod
    def of(cls, schema: Schema) -> Self:
        weighing = {"weight", "frequency", "stratum", "running"}
        is_weighted = weighing & {*schema.names} or schema.instruments or schema.fixed_effects
        sampling = SAMPLING[-1:] if schema.learners_cluster else SAMPLING
        return cls(not is_weighted, sampling)
