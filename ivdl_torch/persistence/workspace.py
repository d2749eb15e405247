"""Keeps the finished stages of a run, so that a killed one can go on."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from safetensors.torch import load_file, save

from ivdl_torch import __version__
from ivdl_torch.atomic import whole_file, whole_folder, writing
from ivdl_torch.errors import InputError
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.persistence.folder import FORMAT, canonical, checksum, read_model, write_model
from ivdl_torch.persistence.parameters import plain
from ivdl_torch.rows import Rows
from ivdl_torch.rows.devices import Process
from ivdl_torch.rows.messages import gather
from ivdl_torch.settings import Settings
from ivdl_torch.stages.effects import LastStage
from ivdl_torch.study.schema import Schema

FINISHED = "finished"
# Lightning's arguments that say where a run is and what it shows. A resumed run may change them.
FREE = (
    *("accelerator", "devices", "num_nodes", "strategy", "plugins", "timeout"),
    *("default_root_dir", "logger", "log_every_n_steps", "callbacks", "profiler"),
    *("enable_checkpointing", "enable_model_summary", "enable_progress_bar"),
)


@dataclass(frozen=True)
class Workspace:
    """Each rank has a part of ``folder`` to itself. With no folder, nothing is kept."""

    folder: Path | None
    process: Process
    suffix: str = ""  # Tells several outcomes apart.

    @property
    def own(self) -> Path:
        assert self.folder is not None
        return self.folder / f"rank-{self.process.rank}{self.suffix}"

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty folder for streamed blocks."""
        parent = None if self.folder is None else self.own / "scratch"
        with writing(parent or "the temporary folder"):
            if parent is not None:
                shutil.rmtree(parent, ignore_errors=True)
                parent.mkdir(parents=True)
            with TemporaryDirectory(dir=parent) as path:
                yield Path(path)

    def claim(
        self, settings: Settings, trainer: Mapping[str, Any], schema: Schema, digest: str, seed: int
    ) -> None:
        """Note what this run is, and refuse the stages of any other."""
        if self.folder is None:
            return
        training = {name: plain(value) for name, value in trainer.items() if name not in FREE}
        identity = {
            "release": [__version__, FORMAT],
            "data": [digest, checksum(canonical(schema.to_dict()))],
            "settings": [plain(settings), training, seed],
            "number of devices": self.process.ranks,
        }
        if len({canonical(each) for each in gather(identity, self.process.ranks)}) > 1:
            raise InputError("The processes of this run differ in their data or settings.")
        path = self.own / "run.json"
        earlier = json.loads(path.read_bytes()) if path.exists() else {}
        # The first rank's word counts: a disk that is not shared may hold an older run's stages.
        first = gather(earlier, self.process.ranks)[0]
        changed = [key for key in first if canonical(first[key]) != canonical(identity[key])]
        if changed:
            raise InputError(
                f"The run cannot be resumed: the {' and '.join(changed)} changed since it stopped. "
                "Put that back, or start again with --overwrite."
            )
        if not first or earlier != first:
            shutil.rmtree(self.own / FINISHED, ignore_errors=True)
        with whole_file(path, overwrite=True) as temporary:
            temporary.write_bytes(canonical(identity))

    def stage(self, given: Rows, name: str, step: Callable[[], Any], training: Training) -> Any:
        """Run a step and keep the columns that it adds to the ``given`` rows, or restore them.

        A step gives the rows, alone or with a dict of findings or a `LastStage`.
        """
        if self.folder is None:
            return step()
        path = self.own / FINISHED / name
        if all(given.gather(path.is_dir())):
            training.history.update(json.loads((path / "history.json").read_bytes()))
            return self._restore(path, given.extended(), training)
        result = step()
        rows, found = result if isinstance(result, tuple) else (result, None)
        with whole_folder(path, overwrite=True) as folder:
            for number, block in enumerate(rows.blocks):
                tensors = {column: block[column].cpu().clone() for column in rows.beyond(given)}
                (folder / f"{number}.safetensors").write_bytes(save(tensors))
            (folder / "history.json").write_bytes(json.dumps(training.history).encode())
            if isinstance(found, LastStage):
                write_model(folder / "model", {"choices": found.choices}, found.network, False)
            elif found:
                (folder / "found.json").write_bytes(json.dumps(found).encode())
        return result

    def _restore(self, path: Path, rows: Rows, training: Training) -> Any:
        for number, block in enumerate(rows.blocks):
            block.update(load_file(path / f"{number}.safetensors", str(rows.device)))
        if (path / "model").exists():
            content, network, _ = read_model(path / "model", backbone=training.network.backbone)
            return rows, LastStage(content["choices"], network)
        found = path / "found.json"
        return (rows, json.loads(found.read_bytes())) if found.exists() else rows
