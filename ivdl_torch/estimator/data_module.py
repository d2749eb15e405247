"""A study as plain batches, for a researcher's own ``Trainer``."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from ivdl_torch.errors import InputError, warn
from ivdl_torch.settings import check_count, check_number
from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import learn_schema, tally_study

NAMES = ("features", "outcome", "treatment", "instrument", "weight")


class IVDataModule(LightningDataModule):
    """Checks and encodes a study with a binary instrument, and serves dicts of ``(rows, ...)``.

    ``X``, ``y`` and the roles are as for `IVDL.fit`; ``controls`` give the last features. Nothing
    is cross-fitted, so this is for building models, and gives no intervals.

    Args:
        validation_share: Of the rows, or of the clusters if there are ``groups``.

    Attributes:
        tensors: Every row's ``features``, ``outcome``, ``treatment``, ``instrument`` and
            ``weight``. The outcome is standardised. A tensor that you add or replace, such as a
            ``target``, is in the batches from then on.
        n_features: The width of ``features``.
        outcome_scale: Turns an effect on the standardised outcome into the outcome's units.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        instrument: Any,
        controls: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        treated_value: Any = None,
        batch_size: int = 256,
        validation_share: float = 0.2,
        random_state: int | None = 0,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size, 1)
        check_number("validation_share", validation_share, 0, 1)
        roles = {"treatment": treatment, "instrument": instrument, "controls": controls}
        study = gather_study(X, y, **roles, sample_weight=sample_weight, groups=groups)
        self._schema = schema = learn_schema(tally_study(lambda: [study]), treated_value)
        for sentence in schema.warnings:
            warn(sentence)
        encoded = schema.encode(study) | {"features": self.encode(X, controls).numpy()}
        self.tensors = {name: torch.from_numpy(encoded[name]) for name in NAMES}
        self.n_features, self.outcome_scale = encoded["features"].shape[1], schema.outcome_scale
        units, unit = np.unique(encoded.get("cluster", range(len(study))), return_inverse=True)
        random = np.random.default_rng(random_state)
        order = random.permutation(len(units))
        self._is_held_out = (order < validation_share * len(units))[unit]
        if self._is_held_out.all():
            raise InputError("validation_share leaves no rows to train on. Lower it.")
        self.batch_size = batch_size
        self._random = random

    def encode(self, X: Any, controls: Any = None) -> Tensor:
        """The features of new rows. A category's rare levels share one."""
        tables = zip((self._schema.covariates, self._schema.controls), (X, controls), strict=True)
        parts = [encoder.transform(table) for encoder, table in tables if encoder.columns]
        if not parts:
            raise InputError("A network needs features. Give X or controls.")
        return torch.from_numpy(np.hstack(parts))

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(~self._is_held_out, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._is_held_out)

    def predict_dataloader(self) -> DataLoader[Any]:
        """All the rows, in their order."""
        return self._loader(np.ones_like(self._is_held_out))

    def _loader(self, marks: np.ndarray, shuffle: bool = False) -> DataLoader[Any]:
        for name, tensor in self.tensors.items():
            if len(tensor) != len(marks) or (name in ("target", "weight") and tensor.ndim > 1):
                shape = tuple(tensor.shape)
                raise InputError(
                    f"tensors[{name!r}] is {shape}, not one for each of {len(marks):,} rows."
                )
        rows = Subset(Table(self.tensors), np.flatnonzero(marks).tolist())
        # A loader draws on the default device, and the rows stay on the host.
        generator = torch.Generator(torch.get_default_device())
        return DataLoader(
            rows,
            batch_size=self.batch_size,
            shuffle=shuffle,
            drop_last=shuffle and len(rows) % self.batch_size == 1 < len(rows),
            collate_fn=dict,
            generator=generator.manual_seed(int(self._random.integers(2**32))),
        )


class Table(Dataset[Any]):
    """Slices a whole batch at once, which is far faster than collating rows."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors

    def __getitems__(self, rows: list[int]) -> dict[str, Tensor]:
        index = torch.tensor(rows, device="cpu")
        return {name: as_tensor(each).detach()[index] for name, each in self.tensors.items()}


def as_tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")
