"""Several outcomes in one fit. Those with the same rows share π, p, δ and the effects' trunk."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ivdl_torch.checks.review import summarise_outcomes
from ivdl_torch.errors import InputError
from ivdl_torch.estimator.fitting import Job, begin, conclude, settings_of
from ivdl_torch.fit import with_shared_trunks
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.rows.messages import gather
from ivdl_torch.runner import Shared
from ivdl_torch.study.roles import Pieces


@isolated()
def fit_outcomes(
    studies: Sequence[Pieces],
    parameters: Mapping[str, Any],
    folder: Path | None = None,
    stream: bool = False,
    first_only: bool = False,
) -> Fitted:
    """As `fitting.fit`, with the pieces of one study for each outcome."""
    if settings_of(parameters).horizon is not None:
        raise InputError("A time to an event is fitted alone, not among several outcomes.")
    job, shared = Job.of(parameters, folder, stream), Shared()
    with ExitStack() as stack:
        begun = [
            begin(pieces, job.for_outcome(place), stack, shared=shared)
            for place, pieces in enumerate(studies)
        ]
        names = [each.design.schema.names["outcome"] for each in begun]
        if len(set(names)) < len(names):
            raise InputError(f"Two outcomes have the same name: they are {names}.")
        contrasts = with_shared_trunks([list(each.contrasts) for each in begun])
        fits = [
            conclude(replace(each, contrasts=iter(own)), first_only)
            for each, own in zip(begun, contrasts, strict=True)
        ]
    summary: Any = fits[0].has_rows and summarise_outcomes(
        {
            name: (fit.summary, [part.scored for part in fit.parts])
            for name, fit in zip(names, fits, strict=True)
        }
    )
    summary = gather(summary, job.workspace.process.ranks)[0]
    return replace(fits[0], summary=summary, kept=None, arms=(), outcomes=tuple(fits))
