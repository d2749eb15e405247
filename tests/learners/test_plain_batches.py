"""Our modules under a researcher's own Trainer."""

import numpy as np
import pytest
import torch
from fits import study
from lightning.pytorch import Trainer
from torch import nn

from ivdl_torch import InputError, IVDataModule, functional
from ivdl_torch.learners import EffectModule, NuisanceModule, Schedule
from ivdl_torch.nn import StackedMLP

pytestmark = pytest.mark.filterwarnings("ignore")
BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def plain(outputs):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 16), nn.SiLU(), nn.Linear(16, outputs))


def stacked(outputs):
    return StackedMLP.initial(2, [3, 16, outputs], torch.Generator().manual_seed(0))


@pytest.mark.parametrize("network", [plain, stacked])
def test_two_modules_on_plain_batches_recover_the_effect(network):
    given = study(4000)[0]
    data, trainer = IVDataModule(**given), Trainer(max_steps=150, accelerator="cpu", **BARE)
    nuisance, rows = NuisanceModule(network(5), Schedule(150)), data.tensors
    trainer.fit(nuisance, datamodule=data)
    values = nuisance(rows["features"])
    compliance = values["uptake_1"] - values["uptake_0"]
    assert compliance.mean().item() == pytest.approx(0.6, abs=0.05)
    middle = (values["outcome_0"] + values["outcome_1"]) / 2
    rows["target"] = functional.pseudo_outcome(
        rows["outcome"], rows["instrument"], compliance, middle
    )
    effect, trainer = (
        EffectModule(network(1), Schedule(150)),
        Trainer(max_steps=150, accelerator="cpu", **BARE),
    )
    trainer.fit(effect, datamodule=data)
    estimate = data.outcome_scale * torch.cat(trainer.predict(effect, datamodule=data)).numpy()
    assert np.mean((estimate - 1 - given["X"].x0) ** 2) < 0.1


def test_batches_are_plain_and_no_cluster_is_both_trained_and_validated_on():
    data = IVDataModule(**study(500)[0], groups=np.arange(500) // 10, batch_size=1000)
    data.tensors["cluster"] = torch.arange(500) // 10
    (training,), (held_out,) = data.train_dataloader(), data.val_dataloader()
    assert (training["features"].shape, held_out["outcome"].shape) == ((400, 3), (100,))
    assert set(training["cluster"].tolist()).isdisjoint(held_out["cluster"].tolist())
    data.tensors["target"] = torch.zeros(7)
    with pytest.raises(InputError, match="'target'"):
        data.train_dataloader()


def test_a_fit_that_ends_before_its_first_validation_still_predicts_with_what_it_learnt():
    data, module = (
        IVDataModule(**study(4000)[0], batch_size=32),
        EffectModule(plain(1), Schedule(60)),
    )
    data.tensors["target"] = 5 + data.tensors["features"][:, 0]
    Trainer(max_steps=60, accelerator="cpu", **BARE).fit(module, datamodule=data)
    assert (module(data.tensors["features"]) - data.tensors["target"]).square().mean() < 1
