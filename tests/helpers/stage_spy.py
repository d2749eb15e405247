"""Watches a run from inside its processes."""

import json
import sys
from pathlib import Path

from lightning.pytorch import Callback
from torch import distributed

from ivdl_torch import train
from ivdl_torch.commands import source, training
from ivdl_torch.estimator import fitting
from ivdl_torch.files.reading import read_share
from ivdl_torch.report import write_report
from ivdl_torch.stages.loading import kept_rows


class Spy(Callback):
    """Appends the name and the rows of each network that it sees trained to a file per rank."""

    def __init__(self, folder):
        self.folder, self.rows = Path(folder), set()

    def on_train_batch_start(self, trainer, module, batch, index):
        self.rows |= set(map(hash, map(tuple, batch["features"].tolist())))

    def on_train_end(self, trainer, module):
        with (self.folder / f"{trainer.global_rank}.jsonl").open("a") as file:
            print(json.dumps([module.stage, list(self.rows)]), file=file)
        self.rows = set()
        if distributed.is_initialized():
            group = distributed.group.WORLD._get_backend(module.device)
            (self.folder / "timeout").write_text(f"{group.options._timeout.seconds}")


def spy_on(folder):
    folder.mkdir()
    return [{"class_path": "stage_spy.Spy", "init_args": {"folder": str(folder)}}]


def seen_by(folder, rank):
    return list(map(json.loads, (folder / f"{rank}.jsonl").read_text().splitlines()))


def train_and_keep_scores(folder, *argv):
    """The train command, which leaves the out-of-fold values, and who got them, in ``folder``."""

    def keep(model, path, **rule):
        model.scores_.to_parquet(Path(folder) / "scores.parquet")
        write_report(model, path, **rule)

    def note(*arguments):
        if (rows := kept_rows(*arguments)) is not None:
            with (Path(folder) / "received").open("a") as file:
                print(distributed.get_rank(), rows.count, file=file)
        return rows

    def counted(*arguments, **keywords):
        for piece in read_share(*arguments, **keywords):
            with (Path(folder) / f"read-{distributed.get_rank()}").open("a") as file:
                print(len(piece), file=file)
            yield piece

    training.write_report, fitting.kept_rows, source.read_share = keep, note, counted
    source.piece_rows = lambda columns: 250
    return train.main(argv)


if __name__ == "__main__":
    sys.exit(train_and_keep_scores(*sys.argv[1:]))
