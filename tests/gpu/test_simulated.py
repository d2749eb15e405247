"""A pass here is no run on a GPU. It shows only that CUDA's rules are kept."""

import shutil

import pytest
import torch
from command_runs import PROJECT, finished, start_python

FOLDER = PROJECT.parent / "shared" / "simulated_cuda"
SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
import pytest, simulated_cuda
simulated_cuda.install()
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *sys.argv[2:]]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not FOLDER.is_dir() or not shutil.which("g++"), reason="needs the stand-in")
@pytest.mark.skipif(torch.backends.cuda.is_built(), reason="needs a CPU build of PyTorch")
@pytest.mark.parametrize("marks", ["not slow", "slow"])
def test_the_cuda_tests_pass_on_the_simulated_device(marks):
    tests = PROJECT / "tests" / "gpu" / "test_cuda.py"
    status, out, err = finished(start_python("-c", SCRIPT, FOLDER, tests, "-m", marks, cwd=PROJECT))
    assert status == 0, out + err
    assert "skipped" not in out
