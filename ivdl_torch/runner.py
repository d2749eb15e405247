"""Runs the stages of a fit by name, so that each has its own seed and can be resumed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Column, Kind, Rows
from ivdl_torch.settings import Settings

Context = TypeVar("Context")
Result = TypeVar("Result")
# Runs a named stage on some rows, or restores what it gave in an earlier run.
Keeper = Callable[[Rows, str, Callable[[], Any], Training], Any]
STUDY: tuple[Column, ...] = ("weight", "instrument", "treatment", "features")
OUTCOME_FREE = {"index"}


def keep_nothing(rows: Rows, name: str, stage: Callable[[], Any], training: Training) -> Any:
    return stage()


class Done(NamedTuple):
    name: str
    given: Rows
    result: Rows


@dataclass(frozen=True)
class Shared:
    """The stages that have run for other outcomes, and the rows that those loaded."""

    stages: list[Done] = field(default_factory=list)
    loaded: list[Rows] = field(default_factory=list)

    def find(self, name: str, rows: Rows) -> Done | None:
        """That of an outcome whose study differs in nothing else."""
        named = (done for done in self.stages if done.name == name)
        return next((done for done in named if rows.matches(done.given, STUDY)), None)

    def keep_features_once(self, rows: Rows) -> None:
        if twin := next((each for each in self.loaded if rows.matches(each, ["features"])), None):
            rows.copy_from(twin, ["features"])
        else:
            self.loaded.append(rows)


@dataclass(frozen=True)
class Runner:
    """The settings of every stage. ``keep`` stores each one under its name and the ``suffix``."""

    settings: Settings
    training: Training
    keep: Keeper = keep_nothing
    suffix: str = ""
    shared: Shared | None = None

    def run(
        self,
        name: str,
        stage: Callable[[Rows[Kind], Context, Settings, Training], Result],
        rows: Rows[Kind],
        design: Context,
    ) -> Result:
        key, shared = name + self.suffix, self.shared
        earlier = shared.find(key, rows) if shared else None
        if earlier and name in OUTCOME_FREE:
            borrowed: Any = rows.extended()
            borrowed.copy_from(earlier.result, earlier.result.beyond(earlier.given))
            return borrowed
        training = replace(self.training.at(name), earlier=earlier.result if earlier else None)
        work = partial(stage, rows, design, self.settings, training)
        result = self.keep(rows, key, work, self.training)
        if shared and not earlier:
            shared.stages.append(
                Done(key, rows, result[0] if isinstance(result, tuple) else result)
            )
        return result

    def for_arm(self, place: int) -> Self:
        """With seeds, stored stages and a history of its own."""
        training = replace(
            self.training.at(f"arm {place}"), history={}, log_prefix=f"arm {place + 1}, "
        )
        return replace(self, training=training, suffix=f" {place}")

    def for_line(self, bends: int) -> Self:
        """For a curve's second fit. Its stages are stored under a checksum of the ``bends``."""
        training = replace(
            self.training, history={}, log_prefix=f"{self.training.log_prefix}line, "
        )
        return replace(self, training=training, suffix=f"{self.suffix} of the line {bends}")

    def with_head(self, head: Any) -> Self:
        return replace(self, training=replace(self.training, head=head))

    def after_growth(self, has_grown: bool) -> Self:
        """Where the nuisances needed a larger network, the later stages start on one too."""
        return replace(self, training=replace(self.training, tangled=has_grown))
