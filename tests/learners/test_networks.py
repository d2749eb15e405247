"""The plain neural estimator, backbones, and the settings of training."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from backbones import Normed
from fits import error, fit, study
from general_fits import fit_study, fitted
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tangles import arguments, leftover, matches
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from benchmarks.designs import with_fresh_rows
from ivdl_torch import IVDL, InputError
from ivdl_torch.datasets import simulate
from ivdl_torch.learners.neural.clipping import clip_norms
from ivdl_torch.nn import StackedMLP
from ivdl_torch.nn.backbone import Gated
from ivdl_torch.nn.residual import StackedResidual

PLAIN = {"nuisances": "mlp", "final": "mlp", "weighting": "inverse_propensity"}
BRIEF = {"steps": 12}


class Spy(Callback):
    """Keeps each stage's module and optimiser, and its members' largest gradient."""

    def __init__(self):
        self.modules, self.optimizers, self.norms = {}, {}, []

    def on_before_zero_grad(self, trainer, module, optimizer):
        self.modules[module.stage], self.optimizers[module.stage] = module, optimizer
        if (gradients := [each.grad for each in module.network.parameters()])[0] is not None:
            self.norms.append(torch.cat([each.flatten(1) for each in gradients], 1).norm(dim=1))


class Stages(Callback):
    def __init__(self):
        self.modules = {}

    def on_train_start(self, trainer, module):
        self.modules[module.stage] = module


def test_the_plain_estimator_is_four_mlps_and_finds_the_effect():
    data, _ = study(4000)
    model = fit(data, **PLAIN, trainer={"callbacks": [spy := Spy()]})
    assert list(spy.modules) == ["nuisance", "compliance", "preliminary", "effect"]
    assert {type(module.network) for module in spy.modules.values()} == {StackedMLP}
    start = spy.modules["nuisance"].start(torch.randn(1, 9, 3))
    assert (start == start[:, :1]).all()
    assert error(model) < 0.05
    assert model.ate().value == pytest.approx(1, abs=3 * model.ate().stderr)
    assert model.summary().warnings == []
    assert "propensity, outcome" in model.summary().to_dict()["choices"]["plain nuisances"]
    rows = model.scores_
    own = np.where(rows.instrument, rows.propensity, 1 - rows.propensity)
    assert rows.loss_weight.to_numpy() == pytest.approx(1 / own, rel=1e-5)


def test_one_head_can_be_plain_beside_the_defaults():
    data, known = study(1000)
    misses = {}
    for head in ("outcome", "uptake"):
        model = fit(data, nuisances={head: "mlp"}, final="linear", trainer={"max_steps": 1})
        misses[head] = np.mean((model.scores_.outcome_1 - known["outcome_1"]) ** 2)
    # One step has barely left the constant, where the default starts from curves.
    assert misses["outcome"] > 5 * misses["uptake"]


def test_the_plain_estimator_warns_of_a_bias_that_it_cannot_learn_away():
    data, _ = with_fresh_rows(matches, 0, 6000)
    model = fit(arguments(data), **PLAIN, folds=2, find_strata=False, network=BRIEF)
    assert not [stage for stage in model.history_ if "grown" in stage]
    assert leftover(model)["found"]
    assert "too narrow to trust" in model.summary().warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("design", ["judges", "three_arm_trial", "dose_binary_instrument"])
def test_the_plain_estimator_serves_every_instrument_and_treatment(design):
    usual, given, _ = fitted(design)
    plain = fit_study(given, **PLAIN)
    for arm in getattr(usual, "arms_", [None]):
        assert plain.ate(arm).value == pytest.approx(
            usual.ate(arm).value, abs=2 * usual.ate(arm).stderr
        )


@pytest.mark.parametrize(
    ("backbone", "kind"), [("residual", StackedResidual), (Normed, Gated)], ids=["residual", "own"]
)
def test_a_backbone_is_that_of_every_network(backbone, kind):
    settings = {"network": {"backbone": backbone, "steps": 60}, "folds": 3}
    model = fit(study(4000)[0], **PLAIN | settings, trainer={"callbacks": [seen := Stages()]})
    assert [type(module.network) for module in seen.modules.values()] == [kind] * 4
    assert error(model) < 0.1


@pytest.mark.slow
def test_a_backbone_comes_near_the_built_in_network_among_useless_columns():
    def layers(inputs, outputs):
        hidden = nn.Linear(inputs, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU()
        return nn.Sequential(*hidden, nn.Linear(32, outputs))

    data, fresh = (simulate("smooth", n, random_state=n) for n in (40_000, 3000))
    built_in = fit(arguments(data), nuisances="mlp", final="mlp")
    own = built_in.refit(network={"backbone": layers})
    first, second = (np.mean((m.effect(fresh.X) - fresh.effect) ** 2) for m in (built_in, own))
    assert second < 1.5 * first


@pytest.fixture(scope="module")
def own():
    data, known = study(1000)
    return fit(data, known, network={"backbone": Normed, "steps": 40}, folds=2, final="mlp"), data


def test_a_backbone_is_saved_and_pickled_and_needed_to_load(own, tmp_path):
    model, data = own
    model.save(tmp_path / "model", rows=True)
    for twin in (IVDL.load(tmp_path / "model", backbone=Normed), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(twin.effect_interval(data["X"]), model.effect_interval(data["X"]))
        assert np.array_equal(twin.refit().effect(data["X"]), model.refit().effect(data["X"]))
    with pytest.raises(InputError, match="backbone="):
        IVDL.load(tmp_path / "model")
    with pytest.raises(InputError, match="does not fit the saved weights"):
        IVDL.load(tmp_path / "model", backbone=nn.Linear)

    def altered(inputs, outputs):
        (module := Normed(inputs, outputs))[2] = nn.Tanh()
        return module

    with pytest.raises(InputError, match="other values than the fitted one"):
        IVDL.load(tmp_path / "model", backbone=altered)


def test_a_layer_that_a_backbone_reuses_is_copied_for_each_fold():
    trunk = nn.Linear(3, 8)
    before = trunk.weight.clone()
    network = BRIEF | {"backbone": lambda _, outputs: nn.Sequential(trunk, nn.Linear(8, outputs))}
    model = fit(*study(300), final="mlp", folds=2, network=network)
    first, second = (each[0].weight for each in model.network_.members.inner.copies.members)
    assert torch.equal(trunk.weight, before)
    assert not torch.equal(first, second)


def test_a_low_learning_rate_does_not_keep_a_backbone_flat():
    network = {"backbone": Normed, "learning_rate": 0.001}
    assert error(fit(*study(3000), final="mlp", folds=2, network=network)) < 0.05


def test_the_first_stage_of_many_labels_keeps_a_network_that_reads_them():
    data, judge = study(2000)[0], np.arange(2000) % 10
    data |= {"instrument": pd.Categorical(judge + 10 * data["instrument"])}
    settings = {"final": "linear", "trainer": {"callbacks": [seen := Stages()]}, "repeats": 1}
    fit(data, instrument_type="general", network={"backbone": "mlp", "steps": 2}, **settings)
    assert type(seen.modules["index, grown 1"].network) is StackedResidual
    assert type(seen.modules["nuisance"].network) is StackedMLP


@pytest.mark.slow
def test_a_backbone_is_exported_to_onnx(own, tmp_path):
    runtime, model, X = pytest.importorskip("onnxruntime"), own[0].refit(final="auto"), own[1]["X"]
    assert any(isinstance(each, Gated) for each in model.network_.modules())
    model.export_onnx(tmp_path / "effect.onnx")
    session = runtime.InferenceSession(tmp_path / "effect.onnx")
    (served,) = session.run(None, {"features": model.encode(X)})
    assert served == pytest.approx(model.effect(X), abs=1e-4)


def test_a_saved_class_path_is_never_imported_unasked(own, tmp_path):
    named = {"class_path": "backbones.Normed", "init_args": {"width": 4}}
    own[0].refit(final="linear", network={"backbone": named}).save(tmp_path / "model", rows=True)
    with pytest.raises(InputError, match="backbone was your own Normed"):
        IVDL.load(tmp_path / "model").refit(final="mlp")
    for given in ("backbones.Normed", Normed):
        assert IVDL.load(tmp_path / "model", backbone=given).network["backbone"] == named


@pytest.mark.parametrize(
    "network", [{"backbone": Normed}, {"dropout": 0.5}], ids=["own", "dropout"]
)
def test_the_seed_decides_random_layers_and_the_global_one_is_left_alone(network):
    data, known = study(300)
    state, effects = torch.get_rng_state(), []
    for extra in (network, network, {}):
        model = fit(data, known, final="mlp", folds=2, network=BRIEF | extra)
        effects += [model.effect(data["X"])]
        assert np.array_equal(effects[-1], model.effect(data["X"]))
    assert torch.equal(state, torch.get_rng_state())
    assert np.array_equal(effects[0], effects[1])
    assert not np.allclose(effects[0], effects[2])


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        ({"backbone": "resnet"}, "choose from mlp, residual"),
        ({"backbone": nn.Linear(3, 1)}, "Give its class"),
        ({"backbone": lambda inputs, outputs: nn.Linear(inputs, 7)}, r"gave the shape \(3, 7\)"),
        ({"backbone": lambda: nn.Linear(3, 1)}, "but it failed"),
        ({"backbone": {"class_path": "backbones.Absent"}}, "not found"),
        ({"backbone": {"class_path": "builtins.print"}}, "not a class of nn.Module"),
        ({"backbone": Normed, "dropout": 0.1}, "cannot reach into your backbone"),
        ({"dropout": 1}, "0 or a number between 0 and 1"),
        ({"weight_decay": -1}, "0 or a number above 0"),
        ({"optimizer": "adamv"}, "Did you mean"),
    ],
)
def test_a_setting_that_cannot_serve_is_refused_with_its_cause(network, cause):
    with pytest.raises(InputError, match=cause):
        fit(study(100)[0], network=network)


@pytest.mark.parametrize(
    ("optimizer", "kind"),
    [(None, torch.optim.AdamW), ("sgd", torch.optim.SGD), (torch.optim.NAdam, torch.optim.NAdam)],
)
def test_the_optimiser_and_its_weight_decay_are_the_users(optimizer, kind):
    network = BRIEF | {"optimizer": optimizer, "weight_decay": 0.25}
    fit(*study(300), final="mlp", network=network, trainer={"callbacks": [spy := Spy()]})
    assert type(spy.optimizers["effect"]) is kind
    assert spy.optimizers["effect"].param_groups[0]["weight_decay"] == 0.25


def test_a_named_optimiser_gets_no_weight_decay_unasked():
    network = BRIEF | {"optimizer": "adam", "backbone": "residual"}
    fit(*study(300), final="mlp", network=network, trainer={"callbacks": [spy := Spy()]})
    assert [group["weight_decay"] for group in spy.optimizers["effect"].param_groups] == [0]


def test_a_refit_clips_as_the_fit_did():
    (data, known), network = study(300), BRIEF | {"optimizer": "sgd"}
    model = fit(data, known, final="mlp", network=network, trainer={"gradient_clip_val": 0.01})
    assert model.refit().effect(data["X"]) == pytest.approx(model.effect(data["X"]))


def test_each_folds_gradient_is_clipped_to_the_trainers_norm():
    trainer = {"gradient_clip_val": 1e-3, "callbacks": [spy := Spy()]}
    fit(*study(300), final="mlp", network=BRIEF, trainer=trainer)
    assert torch.stack(spy.norms).numpy() == pytest.approx(1e-3, rel=0.01)


def test_one_folds_large_gradient_leaves_the_others_as_they_were():
    network = Gated.initial(Normed, torch.ones(2, 3), 1)
    for parameter in network.parameters():
        parameter.grad = torch.full_like(parameter, 0.01)
    network.gains.grad[0] = 1000
    clip_norms(network, 2, 1)
    first, second = (member[0].weight.grad for member in network.copies.members)
    assert first.numpy() == pytest.approx(1e-5, rel=0.01)
    assert (second == 0.01).all()
    assert network.gains.grad.flatten().tolist() == pytest.approx([1, 0.01])


def test_without_a_cap_no_weight_is_clipped():
    data, known = study(2000)
    known["propensity"] = np.where(np.arange(2000) < 10, 0.01, 0.5)
    capped, free = (
        fit(data, known, final="linear", weighting="inverse_propensity", clipping={"weight": cap})
        for cap in (20, None)
    )
    assert capped.scores_.weight_clipped.any()
    assert not free.scores_.weight_clipped.any()
    assert free.scores_.loss_weight.max() == pytest.approx(100)


@pytest.mark.slow
def test_the_logs_hold_every_heads_curves_and_the_settings_and_change_nothing(tmp_path):
    data, settings = study(2000)[0], PLAIN | {"network": {"steps": 100, "patience": 9}}
    table, board = CSVLogger(tmp_path, "table"), TensorBoardLogger(tmp_path, "board")
    model = fit(data, **settings, trainer={"logger": [table, board]})
    assert model.summary() == fit(data, **settings).summary()
    logged = pd.read_csv(f"{table.log_dir}/metrics.csv")
    events = EventAccumulator(board.log_dir, purge_orphaned_data=False).Reload()
    heads = ("nuisance/propensity", "nuisance/outcome", "nuisance/uptake", "effect/loss")
    curves = [f"{head}/{part}" for head in heads for part in ("train", "held_out")]
    for name in [*curves, "effect/learning_rate"]:
        assert logged[name].count() == len(events.Scalars(name)) == 50, name
    outcome = logged["nuisance/outcome/held_out"].dropna()
    assert outcome.iloc[:3].mean() > outcome.iloc[-20:].mean()
    checked = logged["nuisance/outcome"].dropna().iloc[-1]
    assert outcome.iloc[-20:].mean() == pytest.approx(checked, rel=0.1)
    assert logged["effect/learning_rate"].max() == pytest.approx(0.03)
    assert table.experiment.hparams["network.steps"] == board.hparams["network.steps"] == 100
    assert logged[board.hparams["monitor"]].count() > 20
