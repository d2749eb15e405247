"""Fit under the settings that the method needs, and hand the caller's back."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch

from ivdl_torch.environment import same_environment


@contextmanager
def as_guest() -> Iterator[None]:
    with ExitStack() as stack, same_environment(), torch.inference_mode(False), torch.enable_grad():
        # The sums of products need all of single precision. Newer settings make the query raise.
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        stack.callback(restore_determinism, torch.get_deterministic_debug_mode())
        yield


def restore_determinism(mode: int) -> None:
    """Lightning's ``deterministic`` argument is a global switch."""
    if torch.get_deterministic_debug_mode() != mode:
        torch.set_deterministic_debug_mode(mode)
