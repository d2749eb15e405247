"""Runs the stages of a fit by name, so that each has its own seed and can be resumed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Kind, Rows
from ivdl_torch.settings import Settings

Context = TypeVar("Context")
Result = TypeVar("Result")
# Runs a named stage on some rows, or restores what it gave in an earlier run.
Keeper = Callable[[Rows, str, Callable[[], Any], Training], Any]


def keep_nothing(rows: Rows, name: str, stage: Callable[[], Any], training: Training) -> Any:
    return stage()


@dataclass(frozen=True)
class Runner:
    """The settings of every stage. ``keep`` stores each one under its name and the ``suffix``."""

    settings: Settings
    training: Training
    keep: Keeper = keep_nothing
    suffix: str = ""

    def run(
        self,
        name: str,
        stage: Callable[[Rows[Kind], Context, Settings, Training], Result],
        rows: Rows[Kind],
        design: Context,
    ) -> Result:
        work = partial(stage, rows, design, self.settings, self.training.at(name))
        return self.keep(rows, name + self.suffix, work, self.training)

    def for_arm(self, place: int) -> Self:
        """With seeds, stored stages and a history of its own."""
        training = replace(
            self.training.at(f"arm {place}"), history={}, log_prefix=f"arm {place + 1}, "
        )
        return replace(self, training=training, suffix=f" {place}")

    def after_growth(self, has_grown: bool) -> Self:
        """Where the nuisances needed a larger network, the later stages start on one too."""
        return replace(self, training=replace(self.training, tangled=has_grown))
