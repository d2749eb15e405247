"""Decides, before training, whether a run may take its folder. Imports nothing heavy."""

from pathlib import Path

from ivdl_torch.atomic import check_writable_folder, writing
from ivdl_torch.commands.config import Config
from ivdl_torch.commands.trainer_section import folders_written
from ivdl_torch.errors import InputError

ALWAYS_WRITTEN = {"model", "config.yaml", "summary.json"}
WRITTEN = {*ALWAYS_WRITTEN, "effects.csv", "effects.parquet", "report.html"}
LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_run_folder(config: Config, overwrite: bool) -> None:
    """Refuse an output that cannot be written, or whose writing would lose something."""
    output = Path(config.output).resolve()
    if config.data.path is not None:
        check_apart(Path(config.data.path), output, "data")
    for folder in folders_written(config.trainer):
        if folder.expanduser().resolve().is_relative_to(output):
            raise InputError(
                f"The trainer section writes to {folder}, inside the output folder, which "
                "appears only when the run ends. Name a folder outside it."
            )
    with writing(output):
        held = {entry.name for entry in output.iterdir()} - LITTER if output.is_dir() else set()
    if held and not held >= ALWAYS_WRITTEN:
        raise InputError(
            f"The output {output} already holds files and is not a run, so it is never "
            "overwritten. Choose another --output."
        )
    if held and not overwrite:
        raise InputError(
            f"The output {output} already holds a run. Choose another --output, or replace it "
            "with --overwrite."
        )
    if others := sorted(held - WRITTEN):
        raise InputError(
            f"The output {output} also holds {', '.join(others[:5])}, which --overwrite would "
            "delete. Move that away, or choose another --output."
        )
    check_writable_folder(output, overwrite=True)


def check_apart(source: Path, output: Path, role: str) -> None:
    """Refuse an output that is an input, holds one, or lies in one."""
    target = output.resolve()
    for place in (source, source.resolve()):
        if place.is_relative_to(target) or target.is_relative_to(place):
            raise InputError(
                f"The output {output} would overwrite or alter the {role}, {source}. "
                "Choose another --output."
            )
