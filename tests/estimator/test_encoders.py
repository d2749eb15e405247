"""The user's own module as the reader of X."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from fits import fit
from torch import nn

from ivdl_torch import IVDL, InputError, report
from ivdl_torch.learners import Schedule
from ivdl_torch.learners.neural.optimizer import optimizer_for
from ivdl_torch.nn import StackedMLP
from ivdl_torch.rows.inputs import Inputs

QUICK = {"folds": 2, "network": {"steps": 150, "learning_rate": 0.02}}


def sentences(n_rows=4000):
    """Six token ids a row. The effect is 2 more where the token 3 is among them."""
    random = np.random.default_rng(0)
    tokens, age = random.integers(10, size=(n_rows, 6)), random.normal(size=n_rows)
    hidden, z = random.random(n_rows), random.random(n_rows) < 0.5
    a, effect = hidden < 0.1 + 0.8 * z, 1 + 2.0 * (tokens == 3).any(1)
    y = effect * a + age - hidden + 0.3 * random.normal(size=n_rows)
    return {"X": tokens, "y": y, "treatment": a, "instrument": z, "controls": age}, effect


def reader():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        frozen = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8)).requires_grad_(False)
        return nn.Sequential(nn.EmbeddingBag(10, 8, mode="max"), frozen)


@pytest.fixture(scope="module")
def trained():
    data, effect = sentences()
    data["y"][:50] = np.nan
    return fit(data, encoder=reader(), drop_missing=True, **QUICK), data, effect


def test_a_trained_encoder_finds_the_effect_in_token_ids(trained):
    model, data, effect = trained
    assert np.mean((model.effect(data["X"]) - effect) ** 2) < 0.1 * effect.var()
    assert np.corrcoef(model.scores_["effect"], effect[50:])[0, 1] > 0.9
    assert model.ate().value == pytest.approx(effect.mean(), abs=3 * model.ate().stderr)
    lower, upper = model.effect_interval(data["X"])
    assert np.mean((lower < effect) & (effect < upper)) > 0.7  # Two folds give a rough error.
    assert model.policy(cost=2).share == pytest.approx(np.mean(effect > 2), abs=0.03)
    assert model.summary().to_dict()["heterogeneity"]["p_value"] < 0.001
    assert len(model.summary().warnings) == 1  # That the propensity was learnt.


def test_each_fold_trains_its_own_copy_and_frozen_layers_and_the_users_module_stay(trained):
    first, second = trained[0].network_.members.inner.encoders.members
    assert not torch.equal(first[0].weight, second[0].weight)
    for copy in (first[1], second[1]):
        torch.testing.assert_close(copy.state_dict(), reader()[1].state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(trained[0].encoder.state_dict(), reader().state_dict())


def test_a_step_for_one_fold_moves_that_folds_weights_alone(trained):
    assert all(weight.is_contiguous() for weight in trained[0].network_.parameters())
    whole = torch.ones(3, 5, 2)
    network = StackedMLP([whole[:, 1:]], [whole[:, :1]], torch.ones(3, 4))
    optimizer, _ = optimizer_for(network, Schedule(1))
    network(torch.ones(1, 1, 4))[1].sum().backward()
    optimizer.step()
    for weight in network.parameters():
        assert (weight != 1).flatten(1).float().mean(1).tolist() == [0, 1, 0]


def test_a_model_with_an_encoder_is_saved_and_reported(trained, tmp_path):
    model, data, _ = trained
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="module="):
        IVDL.load(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model", module=reader())
    assert np.array_equal(loaded.effect_interval(data["X"]), model.effect_interval(data["X"]))
    assert pickle.loads(pickle.dumps(model)).ate() == model.ate()
    report.write_report(model, tmp_path / "report.html")
    assert 'id="calibration"' in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="an encoder leaves none"):
        model.subgroup_tree()


def test_whole_pixels_are_computed_as_floats_and_token_ids_stay_whole():
    pixels = np.ones((3, 1, 2, 2), np.uint8)
    assert Inputs.of(pixels, nn.AvgPool2d(2))[:].dtype == torch.float32
    assert Inputs.of(pixels, nn.Embedding(2, 1))[:].dtype == torch.int64


class Brightness(nn.Module):
    rows_seen = 0

    def forward(self, images):
        Brightness.rows_seen += len(images)
        return images.mean((1, 2))[:, None]


def images_on_disk(path, n_rows=2000):
    random = np.random.default_rng(0)
    level, hidden = random.normal(size=n_rows), random.random(n_rows)
    images = np.lib.format.open_memmap(path, "w+", np.float32, (n_rows, 100, 100))
    images[:] = level[:, None, None]
    z = random.random(n_rows) < 1 / (1 + np.exp(-level))
    a = hidden < 0.1 + 0.8 * z
    X = np.load(path, mmap_mode="r")
    return {"X": X, "y": (1 + level) * a - hidden, "treatment": a, "instrument": z}, 1 + level


def test_a_frozen_encoder_reads_each_row_once_and_its_vectors_are_covariates(tmp_path):
    data, effect = images_on_disk(tmp_path / "images.npy")
    model = fit(data, encoder=Brightness(), final="linear", **QUICK)
    assert Brightness.rows_seen < 2010
    assert model.effect(data["X"]) == pytest.approx(effect, abs=0.2)
    assert model.importance()["share"].to_dict() == {"vector 0": 1}
    model.refit(final="lasso").save(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model", module=Brightness())
    assert loaded.effect(data["X"]) == pytest.approx(effect, abs=0.2)


@pytest.mark.slow
def test_a_mapped_array_is_never_copied_whole_and_a_learnt_propensity_is_doubted(tmp_path):
    data, _ = images_on_disk(tmp_path / "images.npy")
    encoder, network = nn.Sequential(Brightness(), nn.Linear(1, 4)), {"steps": 20, "batch_size": 64}
    fit(data | {"X": data["X"][:, :1]}, encoder=encoder, folds=2, network={"steps": 2})
    tracemalloc.start()
    try:
        model = fit(data, encoder=encoder, folds=2, network=network)
        assert tracemalloc.get_traced_memory()[1] < 0.6 * data["X"].nbytes
    finally:
        tracemalloc.stop()
    assert "cannot look into X" in str(model.summary().warnings)


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({}, {"encoder": nn.Linear(5, 2)}, r"rows of the shape \(6,\)"),
        ({}, {"encoder": "resnet"}, "must be a torch module"),
        ({"X": np.full((100, 6), np.nan)}, {"encoder": nn.Linear(6, 2)}, "missing or infinite"),
        ({"X": [["a"]] * 100}, {}, "array of numbers"),
        ({"X": np.zeros((99, 6), int)}, {}, "differ in length"),
        ({"X": pd.DataFrame(np.zeros((100, 6), int))}, {}, "by position"),
        ({}, {"final": "linear"}, "Freeze it"),
    ],
)
def test_an_encoder_that_cannot_serve_is_refused_with_the_cause(changes, settings, cause):
    with pytest.raises(InputError, match=cause):
        fit(sentences(100)[0] | changes, **{"encoder": reader()} | settings)
