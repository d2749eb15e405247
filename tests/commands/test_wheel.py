import os
import shutil
import site

import pytest
from command_runs import PROJECT, RUN_FILES, finished, names_in, start_python, write_study


@pytest.mark.slow
def test_the_wheel_trains_a_model_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(PROJECT / "ivdl_torch", source / "ivdl_torch")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(PROJECT / name, source)
    status, _, err = finished(start_python("-m", "build", "--wheel", "--no-isolation", source))
    assert status == 0, err
    [wheel] = source.glob("dist/*.whl")
    offline = ["--isolated", "--no-index", "--no-deps", "--disable-pip-version-check"]
    pip = start_python("-m", "pip", "install", *offline, "--target", installed, wheel)
    assert finished(pip)[0] == 0
    shutil.rmtree(source)

    # -S skips the hook that finds the checkout; the dependencies are named by their folder.
    paths = os.pathsep.join([str(installed), *site.getsitepackages()])
    config = write_study(tmp_path / "work")
    command = ["-S", "-m", "ivdl_torch.train", "--config", config.name]
    status, out, err = finished(start_python(*command, cwd=config.parent, PYTHONPATH=paths))
    assert (status, err) == (0, "")
    assert "LATE" in out
    assert names_in(config.parent / "run") == RUN_FILES
