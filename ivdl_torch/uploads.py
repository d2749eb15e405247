"""Files and folders that appear at a URL whole or not at all, though a store cannot rename.

A folder is uploaded into a hidden one inside its place, and the earlier content is copied there
too. Only then is one swapped for the other, by copies within the store. A swap that fails is
undone, at once or by the next upload.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ivdl_torch.errors import InputError
from ivdl_torch.urls import EARLIER, PARTIAL, SWAPPING, Remote

__all__: list[str] = []


@contextmanager
def uploaded_file(target: Remote, overwrite: bool) -> Iterator[Path]:
    """`atomic.whole_file` for a URL."""
    _check_file(target, overwrite)
    _probe(target.parent, target)
    with TemporaryDirectory(prefix="ivdl-") as scratch:
        yield (file := Path(scratch) / target.name)
        _check_file(target, overwrite)
        if not _has_folders(target):  # An object appears only when all of it has arrived.
            _put(file, target, target)
            return
        with _work_in(target.parent) as work:
            _put(file, work / "new", target)
            with target.blamed("write"):
                target.system.mv((work / "new").path, target.path)


@contextmanager
def uploaded_folder(target: Remote, overwrite: bool, staging: Path | None) -> Iterator[Path]:
    """`atomic.whole_folder` for a URL."""
    _check_folder(target, overwrite)
    with TemporaryDirectory(prefix="ivdl-", dir=staging) as scratch:
        yield (folder := Path(scratch))
        _check_folder(target, overwrite)
        for work in target.uploads():
            _undo(work)
        with _work_in(target) as work:
            _swap(folder, target, work)
    with suppress(InputError):
        for work in target.uploads():  # What killed uploads have left.
            _delete(work)


def check_writable(target: Remote, overwrite: bool) -> None:
    """`atomic.check_writable_folder` for a URL."""
    _check_folder(target, overwrite)
    _probe(target, target)


def _swap(folder: Path, target: Remote, work: Remote) -> None:
    earlier = target.files()
    names = {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()}
    for name in names:
        _put(folder / name, work / "new" / name, target)
    # A store has no locks, so this is the last look for another writer.
    if target.files() != earlier or (work / "new").files().keys() != names:
        raise InputError(f"Something else wrote to {target} during the upload.")
    _fill(work / EARLIER, target)
    _touch(work / SWAPPING, target)
    _fill(target, work / "new")
    _remove(work / SWAPPING)


def _undo(work: Remote) -> None:
    if (work / SWAPPING).is_file():
        _fill(work.parent, work / EARLIER)
        _remove(work / SWAPPING)


@contextmanager
def _work_in(folder: Remote) -> Iterator[Remote]:
    """A hidden folder to work in. It is cleared away unless it alone holds the earlier content."""
    work = folder / f"{PARTIAL}{uuid.uuid4().hex[:12]}"
    try:
        yield work
    finally:
        with suppress(InputError):
            _undo(work)
            _delete(work)


def _fill(folder: Remote, source: Remote) -> None:
    """Give a folder the files of another. Its JSON goes first and comes last, so it marks a whole.

    That is ``model.json`` in a model, and then ``summary.json`` in a run.
    """

    def order(name: str) -> tuple[bool, int]:
        return name.endswith(".json"), -name.count("/")

    names = source.files()
    for name in sorted(folder.files(), key=order, reverse=True):
        _remove(folder / name)
    for name in folder.entries():
        if not name.startswith(PARTIAL):
            _delete(folder / name)
    for name in sorted(names, key=order):
        _copy(source / name, folder / name)


def _copy(source: Remote, target: Remote) -> None:
    with target.blamed("write"):
        _make_parent(target)
        try:
            target.system.cp_file(source.path, target.path)
        except NotImplementedError:  # FTP and SFTP copy only by way of this machine.
            with TemporaryDirectory(prefix="ivdl-") as scratch:
                source.download(Path(scratch) / "file")
                _put(Path(scratch) / "file", target, target)


def _put(file: Path, place: Remote, output: Remote) -> None:
    with output.blamed("write"):
        _make_parent(place)
        place.system.put_file(str(file), place.path, **place.frugally)


def _touch(place: Remote, output: Remote) -> None:
    with output.blamed("write"):
        _make_parent(place)
        place.system.pipe_file(place.path, b"\0")


def _probe(folder: Remote, output: Remote) -> None:
    """Find out now whether the store takes a file, and lets it be deleted."""
    with _work_in(folder) as work:
        _touch(work / "probe", output)
        _remove(work / "probe")


def _remove(file: Remote) -> None:
    with file.blamed("delete"):
        file.system.rm_file(file.path)


def _delete(folder: Remote) -> None:
    """By name, since fsspec's ``rm`` would take brackets and stars for patterns."""
    for name, entry in folder.entries().items():
        (_delete if entry["type"] == "directory" else _remove)(folder / name)
    if _has_folders(folder) and folder.is_dir():
        with folder.blamed("delete"):
            folder.system.rmdir(folder.path)


def _make_parent(place: Remote) -> None:
    if _has_folders(place):  # In an object store this would make a misspelt bucket.
        place.system.makedirs(place.parent.path, exist_ok=True)


def _has_folders(place: Remote) -> bool:
    """A file system's paths start from its root, and an object store's from a bucket."""
    return place.path.startswith("/")


def _check_file(target: Remote, overwrite: bool) -> None:
    _check_store(target)
    if target.is_dir():
        raise InputError(f"Cannot write the file {target}: a folder has that name.")
    if target.is_file() and not overwrite:
        raise InputError(f"{target} already exists. Choose another name, or ask to overwrite it.")


def _check_folder(target: Remote, overwrite: bool) -> None:
    _check_store(target)
    if target.is_file():
        raise InputError(f"Cannot write the folder {target}: a file has that name.")
    if not overwrite and target.iterdir():
        raise InputError(f"{target} is not empty. Choose another folder, or ask to overwrite it.")


def _check_store(target: Remote) -> None:
    if str(target).startswith(("http://", "https://")):
        raise InputError(f"Cannot write {target}: a web address can only be read.")
    if {".", ".."} & {*target.path.split("/")}:  # Stores differ in where that leads.
        raise InputError(f"Cannot write {target}: give the URL without . or .. among its folders.")
