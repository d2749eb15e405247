"""What scikit-learn, Lightning and SLURM expect of an estimator."""

import os

import numpy as np
import pytest
import torch
from fits import fit, study
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.model_selection import GridSearchCV

from ivdl_torch import IVDL

DATA, KNOWN = study(300)
SHORT = {"final": "mlp", "folds": 2, "network": {"steps": 10, "patience": 9}}


def test_another_programs_slurm_checkpoint_is_ignored_and_left(tmp_path, monkeypatch):
    expected = fit(DATA, KNOWN, **SHORT).effect(DATA["X"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "study")
    torch.save({"state_dict": {}, "pytorch-lightning_version": "2.6.6"}, "hpc_ckpt_1.ckpt")
    assert np.array_equal(fit(DATA, KNOWN, **SHORT).effect(DATA["X"]), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]
    assert os.environ["SLURM_JOB_NAME"] == "study"


def test_a_checkpoint_knows_its_best_file_and_the_last_steps_are_checked(tmp_path):
    checkpoint = ModelCheckpoint(tmp_path, monitor="held_out_loss")
    trainer = {"callbacks": [checkpoint], "val_check_interval": 4}
    model = fit(DATA, KNOWN, trainer=trainer, **SHORT)
    assert [check["step"] for check in model.history_["effect"]] == [0, 4, 8, 10]
    assert "state_dict" in torch.load(checkpoint.best_model_path)


def test_the_number_and_the_names_of_the_features_are_kept(tmp_path):
    fit(DATA, KNOWN, final="linear").save(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model")
    assert (loaded.n_features_in_, loaded.feature_names_in_.tolist()) == (3, ["x0", "x1", "x2"])
    unnamed = fit(DATA | {"X": DATA["X"].to_numpy()}, KNOWN, final="linear")
    assert unnamed.n_features_in_ == 3
    assert not hasattr(unnamed, "feature_names_in_")
    assert not hasattr(IVDL(), "n_features_in_")


def test_a_search_without_metadata_routing_says_to_turn_it_on():
    search = GridSearchCV(IVDL(**SHORT), {"final": ["linear"]}, cv=2, error_score="raise")
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        search.fit(**DATA)
