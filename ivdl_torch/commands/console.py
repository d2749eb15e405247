"""What the commands print, and the status that they end with."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.urls import without_secrets


def exit_status(command: Callable[[], None]) -> int:
    """Run a command: 0 if it ends well, 2 and a line for each mistake, 130 on Ctrl-C."""
    try:
        command()
    except InputError as error:
        for mistake in (error, *getattr(error, "__notes__", ())):
            print(without_secrets(f"error: {mistake}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except SystemExit as stop:  # How --help ends.
        if stop.code:
            raise
    return 0


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the package's warnings, each once. Those of other packages show as usual."""
    sentences: list[str] = []
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if not issubclass(category, IVDLWarning):
                show_other(message, category, *place)
            elif str(message) not in sentences:
                sentences.append(message.args[0] if isinstance(message, Warning) else message)

        warnings.simplefilter("always", IVDLWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield sentences


def say(text: str) -> None:
    """Print, also where the terminal's encoding has no Greek letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
