"""Python objects that the processes of a run send each other, through the host."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

from torch import distributed

from ivdl_torch.errors import InputError

Item = TypeVar("Item")

_HOST_GROUPS: dict[Any, Any] = {}  # That of the latest world.


def host_group(timeout: timedelta | None = None) -> Any:
    """Processes that talk through the host. NCCL would put each object on every GPU.

    The first call sets how long they wait for each other.
    """
    if distributed.get_backend() == "gloo":
        return distributed.group.WORLD
    if (world := distributed.group.WORLD) not in _HOST_GROUPS:
        _HOST_GROUPS.clear()
        _HOST_GROUPS[world] = distributed.new_group(timeout=timeout, backend="gloo")
    return _HOST_GROUPS[world]


def gather(item: Item, ranks: int) -> list[Item]:
    """Every rank's item."""
    gathered = [item] * ranks
    if ranks > 1:
        distributed.all_gather_object(gathered, item, host_group())
    return gathered


def gather_on_first(item: Item, ranks: int) -> list[Item]:
    """Every rank's item for the first, and none for the others."""
    if ranks == 1:
        return [item]
    gathered = [item] * ranks if distributed.get_rank() == 0 else None
    distributed.gather_object(item, gathered, 0, host_group())
    return gathered or []


def exchange(items: Sequence[Item]) -> list[Item]:
    """Send each rank its item, and return the one that each has for this rank."""
    rank, received = distributed.get_rank(), list(items)
    for other in range(len(items)):
        if other < rank:  # Both of a pair must not send at once.
            received[other] = _receive(other)
        if other != rank:
            _send(items[other], other)
        if other > rank:
            received[other] = _receive(other)
    return received


def chain_on_first(items: Iterable[Item], ranks: int, folder: Path) -> Iterator[Item]:
    """Every rank's items in turn for the first, and none for the others.

    All ranks make theirs at once, so those of the others wait in a file in ``folder``.
    A refusal or a full disk is raised by the first.
    """
    if ranks == 1 or distributed.get_rank() == 0:
        yield from items
        for other in range(1, ranks):
            while (item := _receive(other)) is not None:
                if isinstance(item, Exception):
                    raise item
                yield item
        return
    for item in _stored_first(items, folder):
        try:
            _send(item, 0)
        except RuntimeError:  # The first process has ended, and says why.
            return


def _stored_first(items: Iterable[Any], folder: Path) -> Iterator[Any]:
    """The items, once all are made, and then ``None``. An error takes the place of the rest."""
    try:
        with TemporaryFile(dir=folder) as file:
            for item in items:
                pickle.dump(item, file)
            end = file.tell()
            file.seek(0)
            while file.tell() < end:
                yield pickle.load(file)
        yield None
    except (InputError, OSError) as error:
        yield error


def _send(item: Any, rank: int) -> None:
    distributed.send_object_list([item], rank, host_group())


def _receive(rank: int) -> Any:
    received = [None]
    distributed.recv_object_list(received, rank, host_group())
    return received[0]
