"""Where a block lives: on the device while there is room, and else in host memory or on disk."""

import math
from collections import UserDict
from collections.abc import Iterable, Mapping, MutableMapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import torch
from torch import Tensor

STAGE_BYTES = 100  # About what the stages add to each row.
# Rows may take this share of a GPU's free memory, after so many bytes. The rest is for the work.
ROWS_SHARE, LEAST_SPARE = 0.5, 2**26


class RemoteBlock(UserDict[str, Any]):
    """Columns kept off the device, in a folder or else in host memory, and sent when read.

    Reading its features starts to fetch those of the ``following`` block from the disk.
    """

    def __init__(self, device: torch.device, folder: Path | None = None) -> None:
        super().__init__()
        self.device, self.folder = device, folder
        self.following: RemoteBlock | None = None
        self.ahead: dict[Path, Future[Tensor]] = {}  # Shared by the blocks, and one entry at most.

    def __getitem__(self, name: str) -> Tensor:
        return self.on_host(name).to(self.device, non_blocking=True)

    def on_host(self, name: str) -> Tensor:
        if not isinstance(path := self.data[name], Path):
            return path
        column = self.ahead.pop(path).result() if path in self.ahead else self._load(path)
        if name == "features" and self.following is not None:
            self._fetch(self.following.data[name])
        return column

    def __setitem__(self, name: str, column: Tensor) -> None:
        if self.folder is None:
            self.data[name] = pinned(column.cpu(), self.device)
        else:
            self.data[name] = path = self.folder / f"{name}.npy"
            self.ahead.pop(path, None)
            np.save(path, column.cpu().numpy())

    def __delitem__(self, name: str) -> None:
        if isinstance(column := self.data.pop(name), Path):
            column.unlink()

    def _fetch(self, path: Path) -> None:
        if path not in self.ahead:
            reader = ThreadPoolExecutor(1)
            self.ahead.clear()
            self.ahead[path] = reader.submit(self._load, path)
            reader.shutdown(wait=False)

    def _load(self, path: Path) -> Tensor:
        return pinned(torch.from_numpy(np.load(path)), self.device)


def copied(block: MutableMapping[str, Tensor]) -> MutableMapping[str, Tensor]:
    """A block that shares the columns of this one, and keeps any new ones to itself."""
    if not isinstance(block, RemoteBlock):
        return dict(block)
    twin = RemoteBlock(block.device, block.folder and Path(mkdtemp(dir=block.folder)))
    twin.data, twin.following, twin.ahead = dict(block.data), block.following, block.ahead
    return twin


def entries(block: Mapping[str, Any]) -> Mapping[str, Any]:
    """What a block holds for each column, without reading any."""
    return block.data if isinstance(block, RemoteBlock) else block


def pinned(column: Tensor, device: torch.device) -> Tensor:
    """In memory from which ``device`` can copy it while the host goes on."""
    return column.pin_memory() if device.type == "cuda" and not column.is_cuda else column


def place(
    blocks: Iterable[Mapping[str, Tensor]], device: torch.device, folder: Path | None = None
) -> list[MutableMapping[str, Tensor]]:
    """Copies of blocks for work on ``device``. With a ``folder``, they all stay there."""
    placed: list[Any] = []
    room = 0 if folder else room_on(device)
    for block in blocks:
        columns = on_host(block)
        size = sum(each.nbytes for each in columns.values()) + STAGE_BYTES * len(columns["weight"])
        room -= size
        if room > size:  # Work on a block makes copies of it.
            placed.append({n: each.to(device, non_blocking=True) for n, each in columns.items()})
            continue
        remote = RemoteBlock(device, folder and folder / str(len(placed)))
        if remote.folder:
            remote.folder.mkdir()
        if remote.folder and placed:
            placed[-1].following, remote.ahead = remote, placed[-1].ahead
        remote.update(columns)
        placed.append(remote)
    return placed


def send(array: np.ndarray, device: torch.device) -> Tensor:
    """Without waiting for the device's earlier work."""
    return torch.from_numpy(array).to(device, non_blocking=True)


def on_host(block: Mapping[Any, Any], names: Iterable[Any] | None = None) -> dict[Any, Tensor]:
    """Some columns or all, for one wait for the device."""
    read = block.on_host if isinstance(block, RemoteBlock) else block.__getitem__
    columns = {name: read(name) for name in names or block}
    if not (device := next((each.device for each in columns.values() if each.is_cuda), None)):
        return columns
    copies = {name: each.to("cpu", non_blocking=True) for name, each in columns.items()}
    torch.cuda.synchronize(device)
    return {name: each.clone() for name, each in copies.items()}  # Out of scarce pinned memory.


def room_on(device: torch.device) -> float:
    if device.type != "cuda":
        return math.inf
    # Memory that PyTorch holds but does not use is free to us too.
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + idle - LEAST_SPARE) * ROWS_SHARE


def capacity(device: torch.device) -> float:
    """All of a device's memory, which unlike the free part is the same in every run."""
    is_gpu = device.type == "cuda"
    return torch.cuda.get_device_properties(device).total_memory if is_gpu else math.inf
