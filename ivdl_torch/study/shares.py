"""The first pass over a study, which several processes may share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ivdl_torch.errors import InputError
from ivdl_torch.study.roles import Pieces
from ivdl_torch.study.tally import StudyTally


class Readers(NamedTuple):
    """Processes that each read a run of the rows, in the order of their ranks."""

    rank: int
    gather: Callable[[Any], list[Any]]


class NotShared(Exception):
    """Some share of the study was refused. Read whole, it is accepted or shows its true fault."""


def tally_pieces(pieces: Pieces, kinds: tuple[str, str], seed: int = 0) -> StudyTally | None:
    """``kinds`` are those of the instrument and the treatment."""
    tally = None
    for study in pieces():
        tally = tally or StudyTally(study, *kinds, seed)
        tally.add(study)
    return tally


def tally_shares(own: Pieces, kinds: tuple[str, str], readers: Readers) -> StudyTally:
    """The tally of every reader's pieces. If any is refused, all of them raise `NotShared`."""
    tally = None
    with suppress(InputError):
        tally = tally_pieces(own, kinds, seed=readers.rank)
    first, *others = readers.gather(tally)
    if first and all(others):
        with suppress(InputError):
            for later in others:
                first.merge(later)
            return first
    raise NotShared
