"""A backbone that a config names, through both commands."""

import pytest
from command_runs import (
    effects_of,
    finished,
    read_effects,
    refusal,
    run_predict,
    run_train,
    start_python,
    summary_of,
    trained,
    write_study,
)

from ivdl_torch.commands import training

BACKBONE = {"class_path": "backbones.Normed", "init_args": {"width": 8}}
MODEL = {"nuisances": "mlp", "final": "mlp", "folds": 2}
MODEL |= {"network": {"backbone": BACKBONE, "steps": 30}, "clipping": {"weight": None}}


@pytest.mark.slow
def test_a_backbone_streams_resumes_and_predicts_once_it_is_named(tmp_path, capsys, monkeypatch):
    config = write_study(tmp_path, model=MODEL, stream=True)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(training, "write_report", lambda *arguments, **rule: 1 / 0)
        run_train(config)
    run = trained(config, "--resume")
    assert "backbones.Normed" in (run / "config.yaml").read_text("utf-8")
    files = run, tmp_path / "study.csv", tmp_path / "new.csv"
    capsys.readouterr()
    assert "--backbone" in refusal(run_predict(*files), capsys)
    assert run_predict(*files, "--backbone", "backbones.Normed") == 0
    new, old = read_effects(files[2])["effect"], effects_of(run)["effect"]
    assert new.to_numpy() == pytest.approx(old.to_numpy(), abs=1e-5)


def test_the_command_line_sets_the_same(tmp_path, capsys):
    options = ["--model.nuisances", "mlp", "--model.clipping.weight", "null"]
    options += ["--model.network.backbone", "{class_path: backbones.Normed}"]
    assert run_train(write_study(tmp_path), *options, "--print_config") == 0
    printed = capsys.readouterr().out
    for line in ("outcome: mlp", "compliance: mlp", "class_path: backbones.Normed"):
        assert line in printed
    assert "weight: 20" not in printed
    options = ["--model.nuisances.outcome", "auto", "--print_config"]
    assert run_train(write_study(tmp_path, model=MODEL), *options) == 0
    assert {"outcome: auto", "uptake: mlp"} <= set(
        map(str.strip, capsys.readouterr().out.splitlines())
    )


@pytest.mark.slow
def test_a_backbone_trains_on_two_processes_with_clipped_gradients(tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path / "logs")}}
    trainer = {"accelerator": "cpu", "devices": 2, "gradient_clip_val": 1, "logger": logger}
    config = write_study(tmp_path, model=MODEL | {"final": "auto"}, trainer=trainer)
    status, _, err = finished(start_python("-m", "ivdl_torch.train", "--config", config))
    assert status == 0, err
    ate = summary_of(tmp_path / "run")["ate"]
    assert ate["value"] == pytest.approx(1, abs=3 * ate["stderr"])
    (log,) = tmp_path.glob("logs/*/*/metrics.csv")
    assert "effect/loss/held_out" in log.read_text("utf-8")
