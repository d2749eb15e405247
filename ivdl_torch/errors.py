"""The package's own errors and warnings."""

import difflib
import os
import sys
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path

__all__ = ["IVDLWarning", "InputError"]


class InputError(ValueError):
    """The data, a setting or a file cannot be used. The message names the cause."""


class IVDLWarning(UserWarning):
    """A result may mislead. The message gives the evidence and says what to do."""


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence, with a leading space, naming the choice closest to a misspelt name, or ``""``."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), known, n=1)
    return f" Did you mean {known[close[0]]!r}?" if close else ""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = str(Path(__file__).parent) + os.sep
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    inside = max(depth for depth, file in enumerate(files) if file.startswith(package))
    warnings.warn(message, IVDLWarning, stacklevel=inside + 2)
