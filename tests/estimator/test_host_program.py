"""A fit is a guest in someone else's program."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fits
import joblib
import numpy as np
import pytest
import torch
from fits import fit, study
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from sklearn.exceptions import NotFittedError

from ivdl_torch import IVDL, InputError, IVDLWarning

KEPT = ("PATH", "HOME", "CUDA_VISIBLE_DEVICES")
GUEST = """
import logging, os, pickle, random, signal, sys, warnings
import numpy as np, torch

def state():
    loggers = {name: logging.getLogger(name).level for name in ("", "torch", "py.warnings")}
    return {
        "random": (random.getstate(), pickle.dumps(np.random.get_state())),
        "torch": (torch.get_rng_state().tolist(), torch.get_num_threads(), torch.is_grad_enabled()),
        "environment": dict(os.environ),
        "logging": (loggers, list(logging.root.handlers)),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    }

before = state()
from fits import fit, study
data, _ = study(300)
np.save(sys.argv[1], fit(data).effect(data["X"]))
changed = {name: (before[name], now) for name, now in state().items() if now != before[name]}
assert not changed, changed
"""


@pytest.fixture(scope="module")
def data():
    return study(300)[0]


@pytest.fixture(scope="module")
def expected(data):
    return fit(data).effect(data["X"])


@pytest.mark.slow
def test_import_and_fit_in_a_slurm_job_leave_no_trace_and_repeat_exactly(expected, tmp_path):
    (tmp_path / "work").mkdir()
    threads = str(torch.get_num_threads())
    environment = {"PYTHONPATH": str(Path(fits.__file__).parent), "OMP_NUM_THREADS": threads}
    environment |= {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "study", "SLURM_PROCID": "2"}
    command = [sys.executable, "-c", GUEST, tmp_path / "effects.npy"]
    inherited = {name: os.environ[name] for name in KEPT if name in os.environ}
    done = subprocess.run(
        command, cwd=tmp_path / "work", env=inherited | environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr[-2000:]) == (0, "", "")
    assert not list((tmp_path / "work").iterdir())
    assert np.array_equal(np.load(tmp_path / "effects.npy"), expected)


def test_fits_in_worker_threads_agree_with_the_main_thread(data, expected):
    with ThreadPoolExecutor(2) as pool:
        for model in pool.map(lambda _: IVDL(random_state=0).fit(**data), range(2)):
            assert model.effect(data["X"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_fit_runs_in_joblib(data, expected):
    (model,) = joblib.Parallel(2)([joblib.delayed(IVDL(random_state=0).fit)(**data)])
    assert model.effect(data["X"]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_fit_runs_where_the_caller_has_turned_gradients_off(data, expected, mode):
    with mode():
        assert np.array_equal(fit(data).effect(data["X"]), expected)
        assert not torch.is_grad_enabled()


def test_a_fit_runs_where_the_callers_default_is_double_precision(data, expected):
    torch.set_default_dtype(torch.float64)
    try:
        assert fit(data).effect(data["X"]) == pytest.approx(expected, abs=1e-3)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_quiet_fit_still_warns_of_a_weak_instrument(data):
    with pytest.warns(IVDLWarning) as caught:
        IVDL(random_state=0).fit(**data | {"instrument": np.arange(300) % 2})
    assert any("weak" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}


def test_ctrl_c_reaches_the_caller_and_leaves_the_estimator_unfitted(data):
    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.stage == "effect":
                signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    model = fit(data).set_params(trainer={"callbacks": [Interrupt()]})
    with pytest.raises(KeyboardInterrupt):
        model.fit(**data)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    with pytest.raises(NotFittedError):
        model.effect(data["X"])


def test_a_wild_learning_rate_is_reported_as_divergence(data):
    with pytest.raises(InputError, match="diverged"):
        fit(data, network={"learning_rate": 1e3})


def test_tiny_batches_with_a_rare_instrument_give_finite_losses():
    data, _ = study(601, share=0.03)
    model = fit(data, network={"batch_size": 8, "steps": 90})
    assert np.isfinite([row["loss"] for stage in model.history_.values() for row in stage]).all()
    assert np.isfinite(model.effect(data["X"])).all()


def test_training_stops_once_the_held_out_loss_stalls(data):
    model = fit(data, network={"steps": 600, "patience": 1}, trainer={"val_check_interval": 10})
    assert model.history_["effect"][-1]["step"] < 300


def test_loggers_and_the_progress_bar_come_on_request(data, tmp_path, capsys):
    logger = CSVLogger(tmp_path)
    fit(data, trainer={"logger": logger}, verbose=1)
    header = (Path(logger.log_dir) / "metrics.csv").read_text().splitlines()[0]
    assert {"nuisance/outcome", "effect/target"} <= set(header.split(","))
    assert "nuisance" in capsys.readouterr().out


def test_recommend_answers_in_the_users_labels_and_heeds_the_cost(data):
    treatment = np.where(data["treatment"], "drug", "placebo")
    model = fit(data | {"treatment": treatment}, final="linear", treated_value="drug")
    expected = np.where(model.effect(data["X"]) > 1, "drug", "placebo")
    assert len(set(expected)) == 2
    assert list(model.recommend(data["X"], cost=1)) == list(expected)
    with pytest.raises(InputError, match="cost"):
        model.recommend(data["X"], cost=[1, 2])


def test_groups_in_another_order_than_the_fitted_rows_are_refused(data):
    model, positive = fit(data, final="linear"), data["X"].x0 > 0
    assert model.ate_by(positive).rows.tolist() == [(~positive).sum(), positive.sum()]
    with pytest.raises(InputError, match="index"):
        model.ate_by(positive.sort_values())
