import numpy as np
import pytest
import torch
from fits import error, fit, study

from ivdl_torch import InputError
from ivdl_torch.learners import EffectModule, NuisanceModule, Schedule
from ivdl_torch.nn import StackedMLP
from ivdl_torch.nn.bases import Expansion, Ramps
from ivdl_torch.rows import storage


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
