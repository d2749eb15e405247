"""These tests need a CUDA device. Without one, `test_simulated.py` runs most on a stand-in."""

import sys

import pytest
import torch

collect_ignore = [] if torch.cuda.is_available() else ["test_cuda.py", "test_libraries.py"]


@pytest.fixture
def simulated():
    """The stand-in's counts, from zero. Its memory is put back afterwards."""
    if (module := sys.modules.get("simulated_cuda")) is None:
        pytest.skip("needs the simulated device's counts")
    yield module
    module.install()
