"""The kinds of outcome. `design.incomplete` has those that some rows lack."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ivdl_torch.inference.scored import Scored
from ivdl_torch.rows import Block, Rows
from ivdl_torch.runner import Runner

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design


@dataclass(frozen=True)
class Outcome(ABC):
    """Gives the y that the stages regress, which is stored as ``(y - center) / scale``.

    Attributes:
        gap: The distance between its values, if it has only two.
    """

    center: float
    scale: float
    gap: float | None

    @property
    def is_two_valued(self) -> bool:
        return self.gap is not None

    @abstractmethod
    def transform(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        """The rows with a complete ``outcome``. Nuisances of its own are fitted by ``runner``."""

    def scores(self, block: Block) -> dict[str, Tensor]:
        """Further columns for inference."""
        return {}

    def describe(self, scored: Scored, design: "Design") -> dict[str, Any]:
        return {}

    def refusal(self, question: str) -> str | None:
        return None

    def level(self, stored: Tensor) -> Tensor:
        """A stored outcome, or a mean of it, in the user's units."""
        return stored.double() * self.scale + self.center


class Plain(Outcome):
    """A number that is seen in every row."""

    def transform(self, rows: Rows, design: "Design", runner: Runner) -> Rows:
        return rows
