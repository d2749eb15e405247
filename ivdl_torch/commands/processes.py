"""Under DDP, a mistake is reported once, and no process is left waiting for one that has quit."""

import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from threading import Thread

from torch import distributed

from ivdl_torch.errors import InputError
from ivdl_torch.rows.devices import Process
from ivdl_torch.rows.messages import gather

PATIENCE = timedelta(seconds=20)  # Less could give up on a process that is only slow.


@contextmanager
def each_alone(process: Process) -> Iterator[None]:
    """For work that each process does alone: if one refuses, all do, with its message."""
    refusal = None
    try:
        yield
    except InputError as error:
        refusal = str(error)
    for message in filter(None, gather(refusal, process.ranks)):
        raise InputError(message)


@contextmanager
def as_one(process: Process) -> Iterator[None]:
    """For work that the processes share. A refusal that all meet is left to the first one."""
    if process.ranks == 1:
        yield
        return
    host, parent = platform.node(), os.getppid()
    if (host, parent) in gather((host, os.getpid()), process.ranks):  # A shell may well end first.
        Thread(target=_end_with, args=(parent,), daemon=True).start()
    # A group of its own, because a process that met no refusal is in the middle of some sum.
    group = distributed.new_group(backend="gloo")
    try:
        yield
    except InputError:
        if not _all_arrive(group) or process.rank == 0:
            raise
    distributed.destroy_process_group()


def _end_with(parent: int) -> None:
    """End this process once the one that started it has. Under NCCL it would wait in some sum."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _all_arrive(group: distributed.ProcessGroup) -> bool:
    with suppress(RuntimeError):
        distributed.monitored_barrier(group, PATIENCE)
        return True
    return False
