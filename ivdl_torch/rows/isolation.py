"""Work under the global settings that the method needs, and hand the caller's back."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from ivdl_torch.environment import same_environment


@contextmanager
def isolated() -> Iterator[None]:
    with ExitStack() as stack, same_environment(), torch.inference_mode(False), torch.enable_grad():
        use_full_precision(stack)
        keep_cudnn_from_tf32(stack)
        stack.callback(restore_determinism, torch.get_deterministic_debug_mode())
        # Every tensor that belongs on a device names it. The context would slow each call.
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


def use_full_precision(stack: ExitStack) -> None:
    """The sums of products need all of single precision. PyTorch has two ways to ask for less."""
    try:
        with warnings.catch_warnings(action="ignore"):  # PyTorch 2.9 warns of this very call.
            precision = torch.get_float32_matmul_precision()
    except RuntimeError:  # The newer way was used, and the two must not be mixed.
        inherited = torch.backends.fp32_precision  # type: ignore[attr-defined]
        for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            before = "none" if backend.fp32_precision == inherited else backend.fp32_precision
            stack.callback(setattr, backend, "fp32_precision", before)
            backend.fp32_precision = "ieee"
        return
    if precision != "highest":
        stack.callback(torch.set_float32_matmul_precision, precision)
        torch.set_float32_matmul_precision("highest")


def keep_cudnn_from_tf32(stack: ExitStack) -> None:
    """Convolutions and recurrent layers round to TF32 by default, so a CPU would not agree."""
    cudnn: Any = torch.backends.cudnn
    # PyTorch's exporter reads the older switch, which raises once it disagrees with the newer ones.
    with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
        if cudnn.allow_tf32:
            stack.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False
    for backend in (cudnn.conv, cudnn.rnn):
        if backend.fp32_precision == "tf32":
            stack.callback(setattr, backend, "fp32_precision", "tf32")
            backend.fp32_precision = "ieee"


def restore_determinism(mode: int) -> None:
    """Lightning's ``deterministic`` argument is a global switch."""
    if torch.get_deterministic_debug_mode() != mode:
        torch.set_deterministic_debug_mode(mode)
