"""Saying where in a file a fault lies."""

import errno
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import pyarrow as pa

from ivdl_torch.errors import InputError

PACKING_ERRORS = (lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error)


@contextmanager
def blame(subject: str, column: str | None = None) -> Iterator[None]:
    """Say where a fault lies, and turn the libraries' own errors into the package's."""
    try:
        yield
    except InputError as error:
        error.column = error.column or column
        raise error.reworded(f"{subject} {error}") from None
    except (OSError, EOFError, UnicodeError, pa.ArrowException, *PACKING_ERRORS) as error:
        # A full disk is no fault of the file. A seek before its start, which is EINVAL, is one.
        if (code := getattr(error, "errno", None)) not in (None, errno.EINVAL):
            raise InputError(f"{subject} {os.strerror(code)}.") from None
        cause = str(error)[:200]
        if isinstance(error, NotImplementedError) or "Not yet implemented" in cause:
            raise InputError(
                f"{subject} It uses a feature that pyarrow {pa.__version__} cannot read ({cause})."
                " Upgrade pyarrow, or save it another way.",
                column=column,
            ) from None
        raise InputError(
            f"{subject} It is damaged or cut short ({cause}).", column=column
        ) from None


def blame_column(name: str) -> AbstractContextManager[None]:
    return blame(f"Column {name!r}:", name)
