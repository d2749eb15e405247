"""Whether a run may take its folder, and where it works until then. Imports nothing heavy."""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ivdl_torch.atomic import check_writable_folder, made_folder, writing
from ivdl_torch.commands.arguments import Training
from ivdl_torch.commands.trainer_section import folders_written
from ivdl_torch.errors import InputError
from ivdl_torch.urls import Address, Place, Remote, as_place

ALWAYS_WRITTEN = {"model", "config.yaml", "summary.json"}
WRITTEN = {*ALWAYS_WRITTEN, "effects.csv", "effects.parquet", "report.html"}
WRITTEN |= {"comparison.md", "comparison.tex"}
MODEL_FILES = re.compile(r".*\.(json|safetensors|skops)|rows(-\d+)+\.arrow")
LOCK, STAGES, STAGING = "lock", "stages", "staging"
FINISHED = f"{STAGES}/rank-*/finished/[!.]*"
LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def workspace_of(request: Training) -> Path:
    """The folder that holds a run's finished stages until it ends.

    It lies beside the output, or for a URL in ``runs``, where the next attempt finds it again.
    """
    if isinstance(output := _real(request.config.output), Remote):
        mark = hashlib.sha256(str(output).encode()).hexdigest()[:8]
        output = _real(Path("runs", re.sub(r"[^\w.-]", "_", f"{output.name[:100]}-{mark}")))
    return Path(f"{output}.unfinished")


def check_run_folder(request: Training) -> None:
    """Refuse an output whose writing would lose something."""
    config, output = request.config, _real(request.config.output)
    for folder in (output, workspace_of(request)):
        if config.data.path is not None:
            check_apart(as_place(config.data.path), folder, "data")
        for other in folders_written(config.trainer):
            if _is_within(_real(_at_home(other)), folder):
                raise InputError(
                    f"The trainer section writes to {other}, inside the output folder, which "
                    "appears only when the run ends. Name a folder outside it."
                )
    held = _contents(output)
    if held and not held >= ALWAYS_WRITTEN:
        raise InputError(
            f"The output {output} already holds files and is not a run, so it is never "
            "overwritten. Choose another --output."
        )
    if held and not request.overwrite:
        raise InputError(
            f"The output {output} already holds a finished run. Choose another --output, or "
            "replace it with --overwrite."
        )
    _refuse_others(output, held - WRITTEN)
    saved = _contents(output / "model")
    _refuse_others(output / "model", {name for name in saved if not MODEL_FILES.fullmatch(name)})


def check_apart(source: Place, output: Place, role: str) -> None:
    """Refuse an output that is an input, holds one, or lies in one."""
    target = _real(output)
    for place in (source, _real(source)):
        if _is_within(place, target) or _is_within(target, place):
            raise InputError(
                f"The output {output} would overwrite or alter the {role}, {source}. "
                "Choose another --output."
            )


@contextmanager
def claimed_workspace(request: Training) -> Iterator[None]:
    """Keep other runs out of the workspace, and delete it once there is nothing to resume."""
    workspace = workspace_of(request)
    check_writable_folder(request.config.output, overwrite=True)
    _refuse_others(workspace, _contents(workspace) - {LOCK, STAGES, STAGING})
    with _locked(workspace):
        if _contents(workspace / STAGES) and not (request.resume or request.overwrite):
            raise InputError(
                f"An unfinished run is in {workspace}. Go on with it with --resume, or start "
                "again with --overwrite."
            )
        for name in [STAGING] if request.resume else [STAGING, STAGES]:
            shutil.rmtree(workspace / name, ignore_errors=True)
        resumed = bool(_contents(workspace / STAGES))
        try:
            yield
        except InputError as error:
            if (workspace / STAGING).exists():
                raise InputError(f"{error} The fit is kept: go on with --resume.") from error
            if isinstance(error.__cause__, OSError) and any(workspace.glob(FINISHED)):
                advice = "The finished stages are kept: mend that, and go on with --resume."
                raise InputError(f"{error} {advice}") from error
            if not resumed:
                shutil.rmtree(workspace, ignore_errors=True)
            raise
        shutil.rmtree(workspace, ignore_errors=True)


@contextmanager
def _locked(workspace: Path) -> Iterator[None]:
    """The system lifts the lock when a process dies, so a killed run leaves none behind."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        with writing(workspace):
            stack.enter_context(made_folder(workspace))
            try:
                stack.enter_context(FileLock(workspace / LOCK, timeout=0))
            except Timeout:
                raise InputError(
                    f"Another run is at work in {workspace}. Choose another --output."
                ) from None
        yield


def _is_within(place: Place, folder: Place) -> bool:
    if isinstance(place, Remote):
        return place.is_relative_to(folder)
    return isinstance(folder, Path) and place.is_relative_to(folder)


def _real(path: Address) -> Place:
    """Where a path leads. What ``Path.resolve`` does with a loop depends on Python's version."""
    if isinstance(path := as_place(path), Remote):
        return path
    try:
        path.stat()
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise InputError(f"{path} is a loop of symbolic links. Mend or delete it.") from None
    return Path(os.path.realpath(path))


def _at_home(folder: Place) -> Place:
    if isinstance(folder, Remote):
        return folder
    try:
        return folder.expanduser()
    except RuntimeError:
        raise InputError(
            f"The trainer section writes to {folder}, but there is no home folder "
            f"{folder.parts[0]}. Give the full path."
        ) from None


def _contents(folder: Place) -> set[str]:
    with writing(folder):
        return {entry.name for entry in folder.iterdir()} - LITTER if folder.is_dir() else set()


def _refuse_others(folder: Place, others: set[str]) -> None:
    if others:
        raise InputError(
            f"{folder} holds {', '.join(sorted(others)[:5])}, which this run would delete. "
            "Move that away, or choose another --output."
        )
