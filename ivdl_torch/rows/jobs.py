"""Share out work that runs on one core at a time, among the threads of all ranks."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import call

import torch
from torch import distributed

from ivdl_torch.rows.messages import Item, gather


def share_out(jobs: Sequence[Callable[[], Item]], ranks: int) -> list[Item]:
    """Every rank names the same jobs and gets all of their results, in order."""
    rank = distributed.get_rank() if ranks > 1 else 0
    # scikit-learn swaps the warning filters. Threads put them back out of turn, and it then warns.
    with (
        warnings.catch_warnings(record=True, action="ignore"),
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
    ):
        own = list(pool.map(call, jobs[rank::ranks]))
    by_rank = gather(own, ranks)
    return [by_rank[job % ranks][job // ranks] for job in range(len(jobs))]
