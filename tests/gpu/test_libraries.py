"""Fits that go through cuDNN or NCCL, which only a real device has."""

import numpy as np
import pytest
import torch
from command_runs import effects_of, finished, start_python, trained, write_study
from fits import fit, study

CPU, GPU = {"accelerator": "cpu"}, {"accelerator": "cuda"}
DATA = study(2000)[0]


class Recurrent(torch.nn.Module):
    """A layer that trains, and then a frozen LSTM."""

    def __init__(self):
        super().__init__()
        self.first = torch.nn.Linear(1, 4)
        self.lstm = torch.nn.LSTM(4, 4, 2, batch_first=True, dropout=0.5).requires_grad_(False)

    def forward(self, sequences):
        return self.lstm(self.first(sequences))[0][:, -1]


@pytest.mark.filterwarnings("error:RNN module weights")
def test_a_gradient_passes_through_a_frozen_lstm_which_drops_nothing():
    torch.manual_seed(0)
    data, encoder = DATA | {"X": DATA["X"].to_numpy()[..., None]}, Recurrent()
    settings = {"encoder": encoder, "folds": 2, "network": {"steps": 12}, "trainer": GPU}
    model = fit(data, **settings)
    weights = dict(model.network_.named_parameters())
    for name, before in encoder.named_parameters():
        after = [each for key, each in weights.items() if key.endswith(name)]
        assert [torch.equal(each, before) for each in after] == [name.startswith("lstm")] * 2
    encoder.lstm.dropout = 0.0
    assert fit(data, **settings).effect(data["X"]) == pytest.approx(
        model.effect(data["X"]), abs=1e-4
    )


def test_a_convolution_on_the_device_keeps_all_of_single_precision():
    torch.manual_seed(0)
    images = np.random.default_rng(0).normal(size=(2000, 64, 4, 4))
    data = DATA | {"X": images, "y": DATA["y"] + 10 * images[:, 0, 0, 0] * DATA["treatment"]}
    encoder = torch.nn.Sequential(torch.nn.Conv2d(64, 64, 3), torch.nn.Flatten())
    model = fit(data, encoder=encoder, folds=2, network={"steps": 24}, trainer=GPU)
    effect = model.effect(images)
    assert model.set_params(trainer=CPU).effect(images) == pytest.approx(effect, abs=2e-5)
    assert torch.backends.cudnn.allow_tf32


def test_a_run_under_nccl_gives_the_effects_of_a_plain_one(tmp_path):
    model = {"folds": 2, "network": {"steps": 24}, "random_state": 0}
    plain = trained(write_study(tmp_path / "plain", model=model, trainer=GPU))
    config = write_study(tmp_path / "ddp", model=model, trainer=GPU | {"strategy": "ddp"})
    command = start_python("-m", "ivdl_torch.train", "--config", config, NCCL_SOCKET_IFNAME="lo")
    status, _, messages = finished(command)
    assert status == 0, messages
    assert "Warning" not in messages
    shared = effects_of(config.parent / "run")["effect"]
    assert shared.to_numpy() == pytest.approx(effects_of(plain)["effect"].to_numpy(), abs=1e-3)
