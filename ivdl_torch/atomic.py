"""Files and folders that appear whole or not at all.

Each is written in a hidden folder beside its place, flushed to the disk, and then renamed.
The folder that holds the new name is flushed last, so that a power cut cannot undo the renaming.
`uploads` does the same for a URL.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ivdl_torch import uploads
from ivdl_torch.errors import InputError
from ivdl_torch.urls import Address, Remote, as_place

__all__: list[str] = []


@contextmanager
def whole_file(path: Address, overwrite: bool = False) -> Iterator[Path]:
    """Yield a path of the same name to write to. It becomes ``path`` if the block finishes."""
    if isinstance(path := as_place(path), Remote):
        with writing(path), uploads.uploaded_file(path, overwrite) as temporary:
            yield temporary
        return
    with _staged(path) as (target, temporary):
        _check_file(target, overwrite)
        yield temporary
        _flush(temporary)
        _check_file(target, overwrite)
        temporary.replace(target)


@contextmanager
def whole_folder(
    path: Address, overwrite: bool = False, staging: Path | None = None
) -> Iterator[Path]:
    """Yield an empty folder to fill. It becomes ``path`` if the block finishes.

    ``overwrite`` deletes all that ``path`` held, so the caller first checks what that is.
    ``staging`` is a folder on the same disk to work in, in place of the one that holds ``path``.
    """
    if isinstance(path := as_place(path), Remote):
        with writing(path), uploads.uploaded_folder(path, overwrite, staging) as temporary:
            yield temporary
        return
    with _staged(path, staging) as (target, temporary):
        _check_folder(target, overwrite)
        temporary.mkdir()
        yield temporary
        for entry in (*temporary.rglob("*"), temporary):
            _flush(entry)
        _check_folder(target, overwrite)
        earlier = temporary.with_name("earlier" if temporary.name != "earlier" else "replaced")
        try:
            if target.exists():
                target.rename(earlier)
            temporary.rename(target)
        finally:
            if earlier.exists() and not target.exists():
                earlier.rename(target)


def check_writable_folder(path: Address, overwrite: bool = False) -> None:
    """Raise now what ``whole_folder`` would raise, and leave nothing behind."""
    if isinstance(path := as_place(path), Remote):
        uploads.check_writable(path, overwrite)
        return
    with _staged(path) as (target, temporary):
        _check_folder(target, overwrite)
        temporary.write_bytes(b"\0")
        _flush(temporary)


@contextmanager
def writing(path: Address) -> Iterator[None]:
    """Report a refusal of the disk as the user's to mend."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make a folder with its parents, and afterwards remove the new ones that are left empty."""
    new: list[Path] = []
    try:
        new = [place for place in (folder, *folder.parents) if not place.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for place in new:
            with suppress(OSError):
                place.rmdir()


@contextmanager
def _staged(
    path: str | os.PathLike[str], staging: Path | None = None
) -> Iterator[tuple[Path, Path]]:
    """The real place of ``path`` and a free name on the same disk, cleared away afterwards."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    holder = (staging or target.parent) / f".partial-{uuid.uuid4().hex[:12]}"
    with writing(path):
        # A new folder is itself a new name, in the folder above it.
        changed = [target.parent, *(new.parent for new in target.parents if not new.exists())]
        with made_folder(holder):
            try:
                yield target, holder / target.name
            finally:
                shutil.rmtree(holder, ignore_errors=True)
        for folder in changed:
            _flush(folder)


def _check_file(target: Path, overwrite: bool) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write the file {target}: a folder or a device has that name.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} already exists. Choose another name, or ask to overwrite it.")


def _check_folder(target: Path, overwrite: bool) -> None:
    if not target.exists():
        return
    if not target.is_dir():
        raise InputError(f"Cannot write the folder {target}: a file has that name.")
    if os.path.ismount(target) or Path.cwd().is_relative_to(target):
        raise InputError(
            f"Cannot replace {target}: it is a mount point or holds the working folder. "
            "Name a new folder inside it."
        )
    if not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {target}: Permission denied.")
    if not overwrite and any(target.iterdir()):
        raise InputError(f"{target} is not empty. Choose another folder, or ask to overwrite it.")


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("rb+") as handle:  # Some file systems report a full disk only now.
            os.fsync(handle.fileno())
        return
    # Windows cannot open a folder, and some file systems refuse to flush one.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
