import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fits import error, fit, study

from ivdl_torch import InputError
from ivdl_torch.learners import EffectModule, NuisanceModule, Schedule
from ivdl_torch.learners.neural import recipes
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.nn import StackedMLP
from ivdl_torch.nn.bases import Expansion, Ramps
from ivdl_torch.rows import storage
from ivdl_torch.rows.devices import one_device


def ramps(outputs):
    bounds = torch.tensor([[1.0, -1], [1, 1], [0, 0]])
    return Expansion(Ramps(torch.tensor([0, 1]), *bounds), torch.zeros(3, 2, outputs))


@pytest.mark.parametrize(
    "build",
    [
        lambda plan: EffectModule(StackedMLP.initial(3, [6, 8, 1], embedding=ramps(2)), plan),
        lambda plan: NuisanceModule(StackedMLP.initial(3, [4, 8, 5]), plan, ramps(5)),
    ],
)
def test_a_step_names_its_device_and_never_reads_a_value(build):
    """On ``meta`` a tensor made on the CPU fails, and so does any wait for the host."""
    module = build(Schedule(10, sparsity=0.1)).to("meta")
    numbers = torch.ones(16, device="meta")
    batch = dict.fromkeys(("target", "outcome", "weight"), numbers)
    batch |= dict.fromkeys(("instrument", "treatment"), numbers > 0)
    batch |= {"features": torch.ones(16, 4, device="meta"), "fold": numbers.to(torch.int8)}
    module.training_step(batch, 0).backward()
    module.validation_step({name: torch.stack([each] * 3) for name, each in batch.items()}, 0)
    assert all(parameter.grad.is_meta for parameter in module.network.parameters())


@pytest.mark.slow
def test_mixed_precision_is_as_accurate_and_keeps_its_weights_in_full():
    data, _ = study(5000)
    full = fit(data, final="mlp")
    mixed = fit(data, final="mlp", trainer={"precision": "bf16-mixed", "accelerator": "cpu"})
    assert error(mixed) < 1.5 * error(full) < 0.1
    assert not np.array_equal(mixed.effect(data["X"]), full.effect(data["X"]))
    assert {parameter.dtype for parameter in mixed.network_.parameters()} == {torch.float32}
    assert mixed.late().value == pytest.approx(full.late().value, abs=0.01)


def test_rows_that_do_not_fit_on_the_device_give_the_same_effects(monkeypatch):
    data, _ = study(500)
    expected = fit(data).effect(data["X"])
    monkeypatch.setattr(storage, "room_on", lambda device: 0)
    assert np.array_equal(fit(data).effect(data["X"]), expected)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_asking_for_a_gpu_that_is_not_there_says_so():
    with pytest.raises(InputError, match="GPU"):
        fit(study(100)[0], trainer={"accelerator": "gpu"})


def test_several_devices_at_a_prompt_are_sent_to_the_train_command(monkeypatch):
    monkeypatch.setattr(sys, "ps1", "In : ", raising=False)
    with pytest.raises(InputError, match="train command"):
        fit(study(100)[0], trainer={"accelerator": "cpu", "devices": 2})


def test_reading_a_block_from_the_disk_starts_on_the_next(tmp_path):
    columns = [
        {"features": torch.full((4, 2), place), "weight": torch.ones(4)} for place in range(3)
    ]
    blocks = storage.place(columns, torch.device("cpu"), tmp_path)
    assert blocks[0]["features"].unique().tolist() == [0]
    (ahead,) = blocks[0].ahead.values()
    ahead.result()
    (tmp_path / "1" / "features.npy").unlink()
    assert blocks[1]["features"].unique().tolist() == [1]
    blocks[2]["features"] = torch.full((4, 2), 7)
    assert blocks[2]["features"].unique().tolist() == [7]


def test_more_processes_and_a_gpu_take_fewer_and_larger_steps(monkeypatch):
    monkeypatch.setattr(recipes, "capacity", lambda device: 16 * 2**30)

    def plan(device, ranks):
        rows = SimpleNamespace(count=10**7, folds=5, ranks=ranks, device=torch.device(device))
        return recipes.EFFECT.plan(rows, Training())

    one, two, gpu = plan("cpu", 1), plan("cpu", 2), plan("cuda", 1)
    assert two.schedule.steps == pytest.approx(one.schedule.steps / 2, rel=0.01)
    assert gpu.schedule.steps < one.schedule.steps / 3
    first, second = gpu.hidden
    # Of 20 columns: a product forward and two backward, but one for the first layer's input.
    assert 2 * 5 * gpu.batch_size * (2 * 20 * first + 3 * first * second) > 2e9


def test_each_of_several_processes_predicts_and_refits_on_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    assert one_device({"devices": [2, 3]})["devices"] == [2]
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    assert one_device({"devices": [2, 3]}) == one_device({"devices": 4}) == {"devices": [3]}
    assert one_device({"accelerator": "cpu", "devices": 4}) == {"accelerator": "cpu"}
