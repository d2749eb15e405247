"""Undo what the libraries that we import do to the caller's environment."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

TOUCHED = (
    "CUDA_DEVICE_ORDER",
    "CUDA_MODULE_LOADING",
    "KMP_DUPLICATE_LIB_OK",
    "KMP_INIT_AT_FORK",
    "PYTORCH_NVML_BASED_CUDA_CHECK",
    "TORCHINDUCTOR_CACHE_DIR",
    "WORLD_SIZE",
)


@contextmanager
def same_environment() -> Iterator[None]:
    """Only the variables that they are known to touch, since other threads may set the rest."""
    before = {name: os.environ.get(name) for name in TOUCHED}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
