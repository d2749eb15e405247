"""The LightningModules. Member k of a stacked network trains on every fold but k."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from ivdl_torch.functional import signed
from ivdl_torch.learners.neural.clipping import clip_norms
from ivdl_torch.learners.neural.logs import MONITOR, Curves
from ivdl_torch.learners.neural.optimizer import OrthogonalGradients, optimizer_for
from ivdl_torch.learners.neural.schedule import Schedule
from ivdl_torch.metrics import RowMean
from ivdl_torch.nn import Copies, StackedMLP
from ivdl_torch.nn.backbone import Gated
from ivdl_torch.nn.residual import StackedResidual
from ivdl_torch.rows import training_mask
from ivdl_torch.rows.batches import Batch

# Each nuisance, the column that it predicts, and where its outputs start in the network.
HEADS: dict[str, tuple[Literal["instrument", "outcome", "treatment"], int]]
HEADS = {"propensity": ("instrument", 0), "outcome": ("outcome", 1), "uptake": ("treatment", 3)}
OUTPUTS = 5
SIDES = {"propensity": {"propensity": True}}
SIDES |= {head: {f"{head}_0": False, f"{head}_1": True} for head in ("outcome", "uptake")}
# Steps between updates of the running average, and how fast it follows. Slower is calmer, but lags.
AVERAGE_EVERY, AVERAGE_PACE, AVERAGE_DELAY = 5, 30, 25
PRUNING_PACE = 1.5  # Pruning is whole at this pace, which tames late noise.


class StackedModule(LightningModule):
    """Trains a stacked network, and keeps for each head the weights with the best held-out loss.

    A training batch has tensors of shape ``(rows, ...)`` and a ``fold`` for each row. A validation
    batch has shape ``(members, rows, ...)``. What is validated, and kept in ``best``, is a running
    average of the weights, which is far less noisy than the last step's.

    Plain batches, ``(rows, ...)`` with no ``fold``, serve for both, and train without
    cross-fitting. The network may then be any module from ``(rows, features)`` to ``(rows,
    outputs)``, and ``weight`` is optional.
    """

    stage, log_prefix, one_way, stays_on_device = "network", "", False, False
    keeps_one = False  # Whether all heads keep the weights with the best sum of their losses.
    aids: tuple[str, ...] = ()  # The last heads, if they are no part of the loss that users watch.

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        heads: Sequence[str],
        start: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.heads, self.start = network, schedule, list(heads), start
        self.average = copy.deepcopy(network).requires_grad_(False)
        self.metrics = nn.ModuleDict({head: RowMean() for head in heads})
        self.best: dict[str, nn.Module] = {}
        self.best_loss = dict.fromkeys(heads, math.inf)
        self.history: list[dict[str, float]] = []
        self.checks_without_progress = 0
        self.orthogonal: list[OrthogonalGradients] = []
        self.curves, self.n_members = Curves(self.heads), 1
        self.host_columns: Sequence[str] = getattr(network, "host_columns", ())

    def setup(self, stage: str) -> None:
        # A fit on one device must not wait for the other processes of a group that is still open.
        for metric in self.metrics.values():
            metric.distributed_available_fn = self._is_shared  # type: ignore[assignment]

    def on_train_start(self) -> None:
        if self.start is not None:
            self.start.eval()  # It is fixed, so its dropout and running statistics are too.
        # The buffers of our own networks never change, yet DDP would send them in every step.
        if self._is_shared() and isinstance(self.network, StackedMLP | StackedResidual):
            self.trainer.strategy.model.broadcast_buffers = False  # type: ignore[union-attr, assignment]

    def cpu(self) -> Self:
        """Lightning moves what it trained to the host, and the stages would only move it back."""
        return self if self.stays_on_device else super().cpu()

    def _is_shared(self) -> bool:
        return self.trainer.world_size > 1

    def row_losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        """Each head's loss, of shape ``(members, rows)``."""
        raise NotImplementedError

    def outputs(self, network: nn.Module, batch: Batch) -> Tensor:
        run = on_plain_rows if "is_plain" in batch else nn.Module.__call__
        outputs = run(network, batch["features"])
        if self.start is None:
            return outputs
        with torch.autocast("cuda" if outputs.is_cuda else "cpu", enabled=False):
            return outputs + run(self.start, batch["features"])

    @torch.no_grad()
    def best_outputs(self, head: str, features: Tensor) -> Tensor:
        """Shape ``(rows, outputs)``: the members' mean, with a head's best weights so far."""
        is_checked = any(check["step"] for check in self.history)
        network = (self.best[head] if is_checked else self.average).to(features.device).eval()
        return self.outputs(network, as_plain({"features": features})).mean(0)

    def predict_step(self, batch: Batch, batch_index: int) -> Any:
        return self(batch["features"])

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        is_folded = "fold" in batch
        shared = {**batch, "features": batch["features"][None]} if is_folded else as_plain(batch)
        first, *others = self.row_losses(self.network, shared).values()
        self.n_members = len(first)
        trains = training_mask(batch["fold"], len(first), self.one_way) if is_folded else 1
        weight = shared["weight"] * trains
        if is_folded and self.loggers:
            is_own = batch["fold"] == torch.arange(len(first), device=first.device)[:, None]
            self.curves.add([first, *others], weight, shared["weight"] * is_own)
            self._log_curves(batch_index)
        loss = (sum(others, start=first) * weight).sum() / weight.shape[-1]
        schedule, network = self.schedule, self.network
        if isinstance(network, StackedResidual):
            # The penalties come late, or they would cut columns that matter only together.
            progress = min(1, PRUNING_PACE * self.global_step / schedule.steps)
            loss = loss + schedule.sparsity * progress**3 * network.input_penalty()
            loss = loss + schedule.shrinkage * progress**3 * network.level_penalty()
        elif schedule.sparsity and isinstance(network, StackedMLP | Gated):
            loss = loss + schedule.sparsity * network.input_penalty()
        return loss

    def _log_curves(self, batch_index: int) -> None:
        trainer: Any = self.trainer
        every = trainer.log_every_n_steps * trainer.accumulate_grad_batches
        if not every or (batch_index + 1) % every:
            return
        stage = self.log_prefix + self.stage
        rate = {f"{stage}/learning_rate": trainer.optimizers[0].param_groups[0]["lr"]}
        self.log_dict(self.curves.means(stage) | rate, batch_size=1)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        trainer, most = self.trainer, self.trainer.gradient_clip_val
        # Lightning leaves this to a fused optimiser, by when the gradients would have been used.
        is_scaled = trainer.scaler is not None and optimizer.defaults.get("fused")
        if is_scaled and (most or self.orthogonal):
            trainer.scaler.unscale_(optimizer)  # type: ignore[union-attr]
        if most and trainer.gradient_clip_algorithm == "value":
            nn.utils.clip_grad_value_(self.network.parameters(), most)
        elif most:
            clip_norms(self.network, self.n_members, most)
        for replace_gradients in self.orthogonal:
            replace_gradients()

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        """Nothing: each member was clipped by its own norm, before the step."""

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_index: int) -> None:
        step = self.global_step
        if step % AVERAGE_EVERY == 0 or step == self.schedule.steps:
            with torch.no_grad():
                pairs = zip(self.average.parameters(), self.network.parameters(), strict=True)
                for average, current in pairs:
                    average.lerp_(current, min(1.0, AVERAGE_PACE / (step + AVERAGE_DELAY)))
                buffers = zip(self.average.buffers(), self.network.buffers(), strict=True)
                for kept, buffer in buffers:
                    kept.copy_(buffer)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        batch = batch if "weight" in batch and batch["weight"].ndim == 2 else as_plain(batch)
        for head, losses in self.row_losses(self.average, batch).items():
            self.metrics[head].update(losses, batch["weight"].expand_as(losses))  # type: ignore[operator]

    def on_validation_epoch_end(self) -> None:
        means = torch.stack([metric.compute() for metric in self.metrics.values()])  # type: ignore[operator]
        losses = dict(zip(self.metrics, means.tolist(), strict=True))
        for metric in self.metrics.values():
            metric.reset()  # type: ignore[operator]
        # The loss on a few batches cannot be compared with later ones on all of them.
        if self.trainer.sanity_checking and math.isfinite(self.trainer.num_sanity_val_steps):
            return
        improved = [head for head, loss in losses.items() if loss < self.best_loss[head]]
        if self.keeps_one:
            improved = self.heads * (sum(losses.values()) < sum(self.best_loss.values()))
        if improved:
            self.best |= dict.fromkeys(improved, copy.deepcopy(self.average).eval())
            self.best_loss |= {head: losses[head] for head in improved}
        self.checks_without_progress = 0 if improved else self.checks_without_progress + 1
        total = sum(losses.values())
        if self.checks_without_progress >= self.schedule.patience or not math.isfinite(total):
            self.trainer.should_stop = True
        aids = {head: losses[head] for head in self.aids}
        self.history.append({"step": self.global_step, "loss": total - sum(aids.values()), **aids})
        means = means[: len(means) - len(aids)]
        # The metrics have already summed over the ranks.
        options: dict[str, Any] = {"batch_size": 1, "sync_dist": self.trainer.world_size > 1}
        has_bar = self.trainer.progress_bar_callback is not None
        has_logger = bool(self.trainer.loggers)
        self.log(MONITOR, means.sum().float(), prog_bar=has_bar, logger=has_logger, **options)
        if has_logger:
            self.log_dict(
                {f"{self.stage}/{head}": loss for head, loss in losses.items()}, **options
            )

    def on_train_end(self) -> None:
        if not self.best:
            self.best = dict.fromkeys(self.heads, copy.deepcopy(self.average).eval())

    def configure_optimizers(self) -> Any:
        optimizer, self.orthogonal = optimizer_for(self.network, self.schedule)
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, self.schedule.rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        return {
            name: column if name in self.host_columns else column.to(device, non_blocking=True)
            for name, column in batch.items()
        }


class EffectModule(StackedModule):
    """The last stage: a weighted squared loss against the pseudo-outcome.

    Batches hold ``features``, ``target``, ``weight`` and ``fold``. With ``binary`` the target is
    0 or 1 and the network gives a logit. The network adds to a fixed ``start``, if given.
    """

    stage = "effect"

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        binary: bool = False,
        start: nn.Module | None = None,
    ) -> None:
        super().__init__(network, schedule, ["target"], start)
        self.binary = binary

    def forward(self, features: Tensor) -> Tensor:
        """Each row's prediction of the target, as a logit if ``binary``."""
        return self.best_outputs("target", features)[:, 0]

    def row_losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        prediction = self.outputs(network, batch).squeeze(2)
        return {"target": row_loss(prediction, batch["target"], self.binary)}


class AuxiliaryModule(StackedModule):
    """As `EffectModule`, with a second output that learns the slope of ``hint_y`` on ``hint_x``.

    That auxiliary head only shapes the hidden units. The first output's use of them is its own.
    """

    aids = ("hint",)  # Its slope is confounded.

    def __init__(self, network: nn.Module, schedule: Schedule, start: nn.Module | None) -> None:
        super().__init__(network, schedule, ["target", *self.aids], start)

    def row_losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        prediction, slope = self.outputs(network, batch).unbind(2)
        return {
            "target": row_loss(prediction, batch["target"], binary=False),
            "hint": row_loss(slope * batch["hint_x"], batch["hint_y"], binary=False),
        }


class NuisanceModule(StackedModule):
    """The nuisances: heads for the propensity, and for the outcome and uptake at each z.

    The network has five outputs: the propensity's logit, then for the outcome and for the uptake's
    logit a shared part and a contrast that is added where z = 1 and subtracted where z = 0. The
    uptake's contrast is the δ head. The outputs correct those of a fixed ``start``, if given.
    With ``dose``, the uptake is a mean under squared error, and no logit.
    Batches hold ``features``, ``instrument``, ``treatment``, ``outcome``, ``weight`` and ``fold``.
    """

    stage = "nuisance"

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        start: nn.Module | None = None,
        heads: Sequence[str] = tuple(HEADS),
        dose: bool = False,
    ) -> None:
        super().__init__(network, schedule, heads, start)
        self.is_logit = {"propensity": True, "outcome": False, "uptake": not dose}

    def forward(self, features: Tensor) -> dict[str, Tensor]:
        """``propensity``, ``outcome_0``, ``outcome_1``, ``uptake_0`` and ``uptake_1``, by row."""
        values = {}
        for head in self.heads:
            outputs = self.best_outputs(head, features).T
            for name, z in SIDES[head].items():
                value = at_own_z(outputs.unbind(), torch.tensor(z, device=features.device), head)
                values[name] = value.sigmoid() if self.is_logit[head] else value
        return values

    def row_losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        return self.losses_of(self.outputs(network, batch).mT.unbind(1), batch)

    def losses_of(self, outputs: Sequence[Tensor], batch: Batch) -> dict[str, Tensor]:
        z = batch["instrument"].bool()
        return {
            head: row_loss(at_own_z(outputs, z, head), batch[HEADS[head][0]], self.is_logit[head])
            for head in self.heads
        }


def as_plain(batch: Batch) -> Batch:
    features = batch["features"]
    ones = torch.ones(len(features), device=features.device)
    return {"weight": ones, **batch, "features": features[None], "is_plain": ones}


def on_plain_rows(network: nn.Module, features: Tensor) -> Tensor:
    """A module that is not one of our stacks is the only member."""
    if isinstance(network, StackedMLP | StackedResidual | Copies):
        return network(features)
    return network(features[0]).reshape(1, features.shape[1], -1)


def at_own_z(outputs: Sequence[Tensor], z: Tensor, head: str) -> Tensor:
    """A head's prediction at each row's own value of the instrument."""
    first = HEADS[head][1]
    if head == "propensity":
        return outputs[first]
    return outputs[first] + signed(z, outputs[first + 1])


def row_loss(prediction: Tensor, target: Tensor, binary: bool) -> Tensor:
    target = target.to(prediction.dtype).expand_as(prediction)
    if binary:
        return binary_cross_entropy_with_logits(prediction, target, reduction="none")
    return (prediction - target).square()
