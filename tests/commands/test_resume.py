import multiprocessing
import os
import shutil
import signal

import pytest
from command_runs import ARMS, classes, names_in, people, refusal, run_train, trained, write_study

from ivdl_torch.commands import training
from ivdl_torch.persistence.workspace import Workspace

pytestmark = pytest.mark.usefixtures("blank_report")

MODEL = {"folds": 2, "repeats": 2, "network": {"steps": 10}}
STAGES = ["nuisance", "nuisance 2", "compliance", "preliminary", "effect"]
RESULTS = ["summary.json", "model/weights.safetensors", "model/model.json"]


def watch_stages(patch, worked):
    """Call ``worked(name)`` when a stage has done its work, before anything of it is saved."""
    stage = Workspace.stage

    def watched(self, rows, name, step, training):
        return stage(self, rows, name, lambda: (step(), worked(name))[0], training)

    patch.setattr(Workspace, "stage", watched)


def train_until(last, config):
    def worked(name):
        if name == last:
            os.kill(os.getpid(), signal.SIGKILL)

    watch_stages(pytest.MonkeyPatch(), worked)
    training.write_report = lambda model, path, **rule: worked("report")
    run_train(config)


def kill_during(stage, config):
    # Each process is forked from one that has already imported torch.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ivdl_torch.commands.training", "torch._dynamo"])
    process = context.Process(target=train_until, args=(stage, config))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert not (config.parent / "run").exists()


def assert_same_results(first, second):
    for name in [*RESULTS, next(first.glob("effects.*")).name]:
        assert (first / name).read_bytes() == (second / name).read_bytes(), name


@pytest.mark.slow
@pytest.mark.parametrize("stream", [False, True], ids=["in memory", "streamed"])
def test_a_run_killed_in_any_stage_ends_as_an_unbroken_one(tmp_path, monkeypatch, stream):
    config = write_study(tmp_path, model=MODEL, stream=stream)
    unbroken = trained(config).rename(tmp_path / "unbroken")
    watch_stages(monkeypatch, (worked := []).append)
    for place, stage in enumerate([*STAGES, "report"]):
        kill_during(stage, config)
        worked.clear()
        assert_same_results(trained(config, "--resume"), unbroken)
        assert worked == STAGES[place:]
        assert names_in(tmp_path) == {"study.csv", "study.yaml", "unbroken", "run"}
        shutil.rmtree(tmp_path / "run")


@pytest.mark.slow
def test_a_streamed_run_of_arms_goes_on_from_its_second_arm(tmp_path, monkeypatch):
    model = MODEL | ARMS | {"repeats": 1, "final": "linear"}
    config = write_study(tmp_path, classes(600), model=model, stream=True, covariates="age")
    unbroken = trained(config).rename(tmp_path / "unbroken")
    watch_stages(monkeypatch, (worked := []).append)
    kill_during("compliance 1", config)
    assert_same_results(trained(config, "--resume"), unbroken)
    assert worked == ["compliance 1", "preliminary 1", "effect 1"]


@pytest.mark.slow
def test_other_data_or_settings_are_refused_and_the_stages_are_kept(tmp_path, monkeypatch, capsys):
    config = write_study(tmp_path, model=MODEL)
    kill_during("effect", config)
    watch_stages(monkeypatch, (worked := []).append)
    swapped = people()
    swapped.loc[[0, 1], "wage"] = swapped.loc[[1, 0], "wage"].to_numpy()
    swapped.to_csv(tmp_path / "swapped.csv", index=False)
    for option, cause in [
        (f"--data.path={tmp_path / 'swapped.csv'}", "data"),
        ("--data.covariates=[age]", "data"),
        ("--model.method=dl", "settings"),
        ("--model.random_state=1", "settings"),
        ("--trainer.limit_train_batches=5", "settings"),
    ]:
        assert f"{cause} changed" in refusal(run_train(config, "--resume", option), capsys)
    assert "Go on with it with --resume" in refusal(run_train(config), capsys)
    trained(config, "--resume", "--trainer.enable_progress_bar=false")
    assert worked == ["effect"]


def test_ctrl_c_keeps_the_stages_and_overwrite_discards_them(tmp_path, monkeypatch, capsys):
    config, worked = write_study(tmp_path, model=MODEL), []

    def interrupt_once(name):
        worked.append(name)
        if len(worked) == 2:
            raise KeyboardInterrupt

    watch_stages(monkeypatch, interrupt_once)
    assert run_train(config, "--resume") == 130
    assert names_in(tmp_path) == {"study.csv", "study.yaml", "run.unfinished"}
    trained(config, "--overwrite", "--model.random_state=1")
    assert worked[2:] == STAGES
