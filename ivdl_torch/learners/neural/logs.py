"""What a logger gets: the settings, and the learning curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ivdl_torch.rows.devices import quiet, trainer_options

MONITOR = "held_out_loss"  # What stops a stage, and what callbacks can watch.
# The heads' names in the logs, where their own would say little.
TITLES = {"target": "loss", "hint": "auxiliary"}


def with_one_logger(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Lightning's arguments with a list of loggers, so that ``True`` is one for all stages."""
    if not (given := dict(given or {})).get("logger"):
        return given
    with quiet():
        return given | {"logger": Trainer(**trainer_options(given)).loggers}


def log_settings(trainer: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """As hyperparameters, with names such as ``network.width``."""
    flat: dict[str, Any] = {"monitor": MONITOR}
    for name, value in settings.items():
        is_group = isinstance(value, dict)
        flat |= (
            {f"{name}.{key}": each for key, each in value.items()} if is_group else {name: value}
        )
    for logger in trainer.get("logger") or ():
        logger.log_hyperparams(flat)


class Curves:
    """Each head's mean loss since the last look, on the rows that it trains on and on its fold.

    Every member is run on all the rows of a batch, so the held-out loss costs no further pass.
    """

    def __init__(self, heads: Sequence[str]) -> None:
        self.heads = heads
        self.sums: Any = 0

    @torch.no_grad()
    def add(self, losses: Sequence[Tensor], training: Tensor, held_out: Tensor) -> None:
        """The losses and both weights have the shape ``(members, rows)``."""
        values = torch.stack([torch.ones_like(losses[0]), *losses])
        self.sums += (torch.stack([training, held_out])[:, None] * values).sum((2, 3))

    def means(self, stage: str) -> dict[str, Any]:
        """By their names in the logs. The sums then start again."""
        sums, self.sums = self.sums, 0
        return {
            f"{stage}/{TITLES.get(head, head)}/{part}": own[place] / own[0]
            for part, own in zip(("train", "held_out"), sums, strict=True)
            for place, head in enumerate(self.heads, 1)
        }
