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
    """The data, a setting or a file cannot be used. The message names the cause.

    Attributes:
        column: The column that is at fault, if one is.
        key: The setting or config key that would mend it, if one would.
        meant: What a misspelt name was likely meant to be.
    """

    def __init__(
        self,
        *arguments: object,
        column: str | None = None,
        key: str | None = None,
        meant: str | None = None,
    ) -> None:
        super().__init__(*arguments)
        self.column, self.key, self.meant = column, key, meant

    def reworded(self, message: str) -> "InputError":
        """The same error with a message that says more."""
        return InputError(message, column=self.column, key=self.key, meant=self.meant)


class IVDLWarning(UserWarning):
    """A result may mislead. The message gives the evidence and says what to do."""


def closest(name: object, choices: Iterable[object]) -> str | None:
    """The choice that a misspelt name was likely meant to be."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), known, n=1)
    return known[close[0]] if close else None


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence, with a leading space, that names the `closest` choice, or ``""``."""
    return "" if (meant := closest(name, choices)) is None else f" Did you mean {meant!r}?"


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = str(Path(__file__).parent) + os.sep
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    inside = max(depth for depth, file in enumerate(files) if file.startswith(package))
    warnings.warn(message, IVDLWarning, stacklevel=inside + 2)
