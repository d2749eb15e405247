"""The one place that builds Lightning's Trainer."""

import copy
import math
import signal
from collections import UserList
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    Checkpoint,
    EarlyStopping,
    ModelCheckpoint,
    ProgressBar,
    TQDMProgressBar,
)
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from ivdl_torch.errors import InputError
from ivdl_torch.learners.neural.modules import StackedModule
from ivdl_torch.rows import Column, Rows
from ivdl_torch.rows.batches import TrainingBatches, held_out_batches
from ivdl_torch.rows.devices import quiet, trainer_options, without_requeueing
from ivdl_torch.settings import Network, has_own_backbone

# Checks of the held-out loss, and the bounds on their rows. More stop at a better step, but cost.
CHECKS, LEAST_HELD_OUT, EVERY, MOST_HELD_OUT = 6, 2**15, 8, 2**17
POINTS = 50  # On each logged curve.
RESULTS = {"best_model_path": "", "best_model_score": None, "last_model_path": ""}
BLOWN = 10  # Times the first loss. Less would call a rough start a divergence.


@dataclass(frozen=True)
class Training:
    """What a learner needs beside its rows. ``history`` collects the held-out losses by stage.

    ``tangled`` says that an earlier stage needed more than a small network. If a network
    ``is_optional``, the fit can do without it, so its failure is no error.
    """

    network: Network = field(default_factory=Network)
    trainer: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    verbose: int = 0
    effort: float = 1.0
    stage: str = ""
    history: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    tangled: bool = False
    is_optional: bool = False
    log_prefix: str = ""  # Tells apart the arms, whose stages have the same names.
    trunk: Any = None  # The user's encoder once the nuisances have trained it.
    earlier: Rows | None = None  # What this stage gave for another outcome of the same rows.
    head: Any = None  # This outcome's part of a network that several share.

    def at(self, stage: str) -> "Training":
        """For one stage. Its seed depends on its name alone, so a resumed run draws the same."""
        seed = np.random.SeedSequence([self.seed, *stage.encode()]).generate_state(1)[0]
        return replace(self, stage=stage, seed=int(seed))

    def grown(self, rung: int) -> "Training":
        """For this stage's larger networks, counted from 1."""
        return replace(self.at(f"{self.stage}, grown {rung}"), is_optional=True)

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)

    @contextmanager
    def seeded(self, device: torch.device) -> Iterator[None]:
        """Dropout and the user's layers draw from the global generators."""
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(self.seed)
            if device.type == "cuda":
                state = torch.Generator(device).manual_seed(self.seed).get_state()
                torch.cuda.set_rng_state(state, device)
            yield

    def limit(self, steps: int, steps_per_pass: float) -> int:
        """The step budget under Lightning's own limits."""
        limits = [steps, self.trainer.get("max_steps") or -1]
        if (batches := self.trainer.get("limit_train_batches")) is not None:
            is_share = isinstance(batches, float)
            steps_per_pass = batches * steps_per_pass if is_share else min(batches, steps_per_pass)
        limits.append(math.ceil((self.trainer.get("max_epochs") or -1) * max(1, steps_per_pass)))
        return min(limit for limit in limits if limit > 0)

    def run(
        self, module: StackedModule, rows: Rows, names: Sequence[Column], batch_size: int
    ) -> None:
        """Train a module on the named columns."""
        steps, module.stage, module.one_way = module.schedule.steps, self.stage, rows.one_way
        module.stays_on_device, module.log_prefix = True, self.log_prefix
        count = steps * (self.trainer.get("accumulate_grad_batches") or 1)
        batches = TrainingBatches(
            rows, [*names, "fold"], batch_size, count, self.seed, module.host_columns
        )
        sample = rows.head(max(LEAST_HELD_OUT, min(rows.count // EVERY, MOST_HELD_OUT)))
        # Lightning would take a bare list for a list of loaders.
        held_out = UserList(held_out_batches(sample, names))
        interrupt_handler = signal.getsignal(signal.SIGINT)
        is_random = self.network.dropout or has_own_backbone(self.network)
        try:
            with quiet(), self.seeded(rows.device) if is_random else nullcontext():
                trainer = self._trainer(steps, count)
                with without_requeueing():
                    trainer.fit(module.to(rows.device, non_blocking=True), batches, held_out)
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit, and ignores it from then on.
            if isinstance(stop.__context__, KeyboardInterrupt):
                signal.signal(signal.SIGINT, interrupt_handler)
                raise stop.__context__ from None
            raise
        losses = [entry["loss"] for entry in module.history]
        if not self.is_optional:
            self._check(losses, module.schedule.learning_rate)
        self.history[self.stage] = [each for each in module.history if math.isfinite(each["loss"])]

    def _check(self, losses: list[float], learning_rate: float) -> None:
        later = min(losses[1:], default=0)
        if not all(map(math.isfinite, losses)) or later > BLOWN * losses[0] + 1:
            raise InputError(
                f"Training diverged in the {self.stage} stage. Lower network.learning_rate, "
                f"which is {learning_rate:g}."
            )
        if len(losses) < 2:
            raise InputError(
                f"The {self.stage} network was stopped before its first check, by trainer.max_time "
                "or a callback, so it has learnt nothing. Allow it longer."
            )

    def _trainer(self, steps: int, batches: int) -> Trainer:
        options = trainer_options(self.trainer)
        given = options.get("callbacks") or []
        ending = Ending(checks_last=bool(options.get("val_check_interval")))
        callbacks = [ending, *map(ending.own, [given] if isinstance(given, Callback) else given)]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        show = options.get("enable_progress_bar", has_bar or self.verbose > 0)
        if show and not has_bar:
            callbacks.append(StageBar(self.stage))
        defaults: dict[str, Any] = {
            "logger": False,
            "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
            "enable_model_summary": False,
            "log_every_n_steps": max(1, steps // POINTS),
        }
        interval = options.get("val_check_interval") or max(1, batches // CHECKS)
        # Lightning sees one epoch as long as the budget.
        fixed = {
            "val_check_interval": min(interval, batches) if isinstance(interval, int) else interval,
            "check_val_every_n_epoch": 1,
            "limit_train_batches": None,
            "callbacks": callbacks,
            "enable_progress_bar": show,
            "max_epochs": 1,
            "max_steps": steps,
            "num_sanity_val_steps": -1,
            "use_distributed_sampler": False,
        }
        return Trainer(**(defaults | options | fixed))


class Ending(Callback):
    """Tidies up after a stage, and with ``checks_last`` validates after its last step."""

    def __init__(self, checks_last: bool) -> None:
        self.checks_last = checks_last
        self.checkpoints: list[tuple[Callback, Callback]] = []

    def own(self, callback: Callback) -> Callback:
        """A copy of a callback that remembers losses, since one stage's would mislead the next."""
        if not isinstance(callback, EarlyStopping | Checkpoint):
            return callback
        twin = copy.deepcopy(callback)
        if isinstance(callback, ModelCheckpoint):
            vars(twin).update(RESULTS)
            self.checkpoints.append((callback, twin))
        return twin

    def on_fit_end(self, *arguments: Any) -> None:
        for callback, twin in self.checkpoints:
            vars(callback).update({name: getattr(twin, name) for name in RESULTS})

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any) -> None:
        if self.checks_last and trainer.is_last_batch:
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, *arguments: Any) -> None:
        if not trainer.checkpoint_callbacks:  # Lightning would copy it to the host, piece by piece.
            trainer.optimizers[0].state.clear()


class StageBar(TQDMProgressBar):
    """One bar for each stage, under the stage's name."""

    def __init__(self, stage: str) -> None:
        super().__init__(refresh_rate=20)
        self.stage = stage

    def on_train_epoch_start(self, trainer: Trainer, *arguments: Any) -> None:
        super().on_train_epoch_start(trainer, *arguments)
        self.train_progress_bar.set_description(self.stage)

    def init_sanity_tqdm(self) -> Any:
        return self.init_validation_tqdm()

    def init_validation_tqdm(self) -> Any:
        return tqdm(disable=True)
