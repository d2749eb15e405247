"""Fits on a CUDA device, real or simulated."""

import os

import numpy as np
import pytest
import torch
from command_runs import run_predict
from fits import error, fit, study
from general_fits import fit_study
from lightning.pytorch import Callback

from benchmarks.curve_designs import saturation
from benchmarks.general_designs import draw
from benchmarks.outcome_designs import drop_out, metrics, no_answer
from benchmarks.panel_designs import movers
from ivdl_torch import IVDL, IVDataModule
from ivdl_torch.datasets import simulate

CPU, GPU = {"accelerator": "cpu"}, {"accelerator": "cuda"}
QUICK = {"network": {"steps": 24}, "folds": 3}
CURVE = {"instrument_type": "general", "treatment_type": "curve"}
DATA = study(2000)[0]


@pytest.fixture(scope="module")
def on_host():
    return fit(DATA, trainer=CPU, **QUICK)


def assert_like(model, other):
    assert model.late().value == pytest.approx(other.late().value, abs=0.1 * other.late().stderr)
    assert model.effect(DATA["X"]) == pytest.approx(other.effect(DATA["X"]), abs=0.1)


class Waits(Callback):
    """Counts the waits for a simulated device that fall inside a training step."""

    def __init__(self, device):
        self.device, self.inside, self.steps = device, 0, 0

    def on_train_batch_start(self, *arguments):
        self.before = self.device.syncs

    def on_train_batch_end(self, *arguments):
        self.inside += self.device.syncs - self.before
        self.steps += 1


def test_a_default_device_and_tf32_change_nothing_and_are_left_as_they_were(on_host, tmp_path):
    torch.set_default_device("cuda")
    torch.backends.fp32_precision = "tf32"
    try:
        model = fit(DATA, trainer=GPU, **QUICK)
        model.save(tmp_path / "model")
        assert_like(model, on_host)
        assert_like(IVDL.load(tmp_path / "model"), on_host)
        batch = next(iter(IVDataModule(**DATA, batch_size=7).train_dataloader()))
        assert batch["features"].shape == (7, 3)
        assert torch.get_default_device().type == "cuda"
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.set_default_device(None)
        torch.backends.fp32_precision = "none"
    assert torch.backends.cuda.matmul.fp32_precision == "none"
    assert all(tensor.is_cpu for tensor in model.network_.state_dict().values())


def test_a_fit_on_the_device_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.delenv("CUDA_DEVICE_ORDER", raising=False)
    fit(study(300)[0], trainer=GPU, final="linear", repeats=1, **QUICK)
    assert "CUDA_DEVICE_ORDER" not in os.environ


@pytest.mark.parametrize("final", ["lasso", "kernel_ridge", "local_linear"])
def test_a_closed_form_on_the_device_is_that_of_the_host(final):
    small = fit(*study(300), final=final, trainer=CPU, folds=3)
    expected = small.effect(DATA["X"])
    moved = small.set_params(trainer=GPU).refit(final=final)
    assert moved.effect(DATA["X"]) == pytest.approx(expected, abs=1e-3)


def test_a_loaded_model_predicts_on_the_host_unless_it_is_told_otherwise(on_host, tmp_path):
    on_host.save(tmp_path / "model")
    DATA["X"].to_csv(tmp_path / "new.csv", index=False)
    for options in ([], ["--accelerator", "gpu"]):
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.max_memory_allocated()
        IVDL.load(tmp_path / "model").effect_interval(DATA["X"])
        output = tmp_path / f"{len(options)}.csv"
        assert run_predict(tmp_path, tmp_path / "new.csv", output, *options) == 0
        assert (torch.cuda.max_memory_allocated() > before) == bool(options)


def test_half_precision_survives_a_column_of_tiny_values_and_no_step_waits(simulated):
    random, X = np.random.default_rng(0), DATA["X"]
    spike = random.gamma(0.3, size=len(X)) * random.integers(2, size=len(X))
    data = DATA | {"X": X.assign(x2=spike), "y": DATA["y"] + 2 * (spike > 0) * DATA["treatment"]}
    waits = Waits(simulated.install())
    half = fit(data, trainer=GPU | {"precision": "16-mixed"}, **QUICK)
    full = fit(data, trainer=GPU | {"callbacks": [waits]}, **QUICK)
    assert half.late().value == pytest.approx(full.late().value, abs=0.1 * full.late().stderr)
    assert half.effect(data["X"]) == pytest.approx(full.effect(data["X"]), abs=0.1)
    assert waits.steps > waits.inside == 0


def test_a_grown_network_learns_in_half_precision_and_no_step_waits(simulated):
    data, waits = (
        study(4000, effect=lambda X: 4 * np.sign(X.prod(axis=1)))[0],
        Waits(simulated.install()),
    )
    trainer = GPU | {"precision": "16-mixed", "callbacks": [waits]}
    first, *_, last = fit(data, trainer=trainer, **QUICK).history_["effect, grown 1"]
    assert last["loss"] < first["loss"]
    assert waits.steps > waits.inside == 0


def test_arms_on_many_labels_within_strata_keep_to_the_device():
    data = draw("three_arm_trial", 0, 1000)[0]
    labels = (data.instrument.codes * 5 + np.arange(1000) % 5).astype(str)
    changes = {"X": None, "instrument": labels, "strata": np.arange(1000) % 2}
    host, device = (fit_study(data, changes, trainer=each) for each in (CPU, GPU))
    assert device.ate(1).value == pytest.approx(host.ate(1).value, abs=0.01)


@pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")
def test_fixed_effects_keep_to_the_device():
    roles = movers(np.random.default_rng(0), 300).roles
    host, device = (fit(roles, trainer=each, final="linear", **QUICK) for each in (CPU, GPU))
    assert device.late().value == pytest.approx(host.late().value, abs=0.1 * host.late().stderr)


@pytest.mark.parametrize("kind", ["censored", "missing", "several", "curve"])
def test_other_outcomes_and_curves_keep_to_the_device(kind):
    random = np.random.default_rng(0)
    roles, settings = {
        "censored": (drop_out(random, 1000).roles, {"horizon": 5}),
        "missing": (no_answer(random, 1000).roles, {"missing_outcomes": "model"}),
        "several": (metrics(random, 1000, 2).roles, {}),
        "curve": (saturation(random, 1000).roles, CURVE),
    }[kind]
    host, device = (fit(roles, trainer=each, repeats=1, **QUICK | settings) for each in (CPU, GPU))
    ours, theirs = (each.compare().iloc[-1] for each in (device, host))
    assert ours["value"] == pytest.approx(theirs["value"], abs=theirs["stderr"] / 2)
    if kind == "curve":
        assert device.expected_outcome(roles["X"], 1).mean() == pytest.approx(1.35, abs=0.3)


def narrow(n_rows):
    random = np.random.default_rng(0)
    (x, noise), hidden = random.normal(size=(2, n_rows)), random.random(n_rows)
    z = random.random(n_rows) < 0.5
    a = hidden < 0.2 + 0.5 * z
    return {"X": x, "y": (2 + x) * a + abs(x) - 2 * hidden + noise, "treatment": a, "instrument": z}


@pytest.mark.slow
def test_a_table_larger_than_the_device_is_fitted_and_refitted_within_its_memory(simulated):
    device = simulated.install(memory_gb=0.1)
    model = fit(narrow(1_300_000), network={"steps": 12, "batch_size": 256}, trainer=GPU)
    assert model.late().value == pytest.approx(2, abs=0.02)
    device.reset()
    assert model.refit(final="lasso").late().value == pytest.approx(model.late().value)
    assert device.flops > 0


@pytest.mark.slow
def test_a_wide_table_larger_than_the_device_is_fitted_within_its_memory(simulated):
    simulated.install(memory_gb=0.2)
    data = narrow(400_000)
    noise = np.random.default_rng(1).standard_normal((400_000, 149), np.float32)
    data["X"] = np.column_stack([data["X"], noise])
    model = fit(data, network={"steps": 6, "batch_size": 256}, trainer=GPU)
    assert model.late().value == pytest.approx(2, abs=0.04)


@pytest.mark.slow
def test_a_default_fit_of_100_000_rows_seldom_waits(simulated):
    device, data = simulated.install(), simulate("smooth", 100_000, random_state=0)
    roles = {"treatment": data.treatment, "instrument": data.instrument}
    fit({"X": data.X, "y": data.y, **roles}, trainer=GPU)
    assert device.syncs <= 400
    assert device.operations <= 100_000


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
def test_a_default_fit_on_the_device_is_accurate(precision):
    assert error(fit(study(5000)[0], trainer=GPU | {"precision": precision})) < 0.1


@pytest.mark.parametrize("trains", [True, False])
def test_an_encoder_runs_on_the_device(trains):
    data = DATA | {"X": DATA["X"].to_numpy()[:, None]}
    encoder = torch.nn.Sequential(torch.nn.Conv1d(1, 2, 1), torch.nn.Flatten())
    settings = {"encoder": encoder.requires_grad_(trains), "folds": 2, "network": {"steps": 6}}
    host, device = (fit(data, trainer=each, **settings) for each in (CPU, GPU))
    assert device.late().value == pytest.approx(host.late().value, abs=0.5 * host.late().stderr)
    effect = device.effect(data["X"])
    assert device.set_params(trainer=CPU).effect(data["X"]) == pytest.approx(effect, abs=1e-3)


class Momenta(Callback):
    """The size of the orthogonal gradients' momentum at the end of each stage that has one."""

    def __init__(self):
        self.sizes = {}

    def on_train_end(self, trainer, module):
        if module.orthogonal:
            self.sizes[module.stage] = float(module.orthogonal[0].momentum.norm())


def test_the_scale_of_a_half_precision_loss_stays_out_of_the_momentum():
    data, sizes = study(4000, effect=lambda X: 4 * np.sign(X.prod(axis=1)))[0], []
    for precision in ("32-true", "16-mixed"):
        momenta = Momenta()
        fit(data, trainer=GPU | {"precision": precision, "callbacks": [momenta]}, **QUICK)
        sizes.append(momenta.sizes["effect, grown 1"])
    assert 0.1 < sizes[1] / sizes[0] < 10


def test_no_step_of_an_encoder_waits(simulated):
    data = DATA | {"X": DATA["X"].to_numpy(), "controls": DATA["X"].iloc[:, :1] ** 2}
    waits = Waits(simulated.install())
    trainer = GPU | {"callbacks": [waits]}
    fit(data, encoder=torch.nn.Linear(3, 4), folds=2, network={"steps": 6}, trainer=trainer)
    assert waits.steps > waits.inside == 0


def test_the_seed_decides_dropout_on_the_device():
    data = DATA | {"X": DATA["X"].to_numpy()}
    encoder = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Dropout())
    effects = []
    for seed in (1, 2):
        torch.manual_seed(seed)
        model = fit(data, encoder=encoder, folds=2, network={"steps": 6}, trainer=GPU)
        effects.append(model.effect(data["X"]))
    assert effects[0] == pytest.approx(effects[1], abs=1e-4)
