"""The checks of the input that refuse nothing, for every instrument and treatment."""

from collections.abc import Iterator

from ivdl_torch.cautions import Caution
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.warnings.attrition import (
    about_attrition,
    about_dropped_rows,
    about_general_attrition,
)
from ivdl_torch.study.warnings.dependence import about_dependence
from ivdl_torch.study.warnings.derived import about_derived
from ivdl_torch.study.warnings.timing import about_timing


def about_input(
    tally: StudyTally, instruments: Encoder | None, *columns: Encoder
) -> Iterator[Caution]:
    subjects = tally.subjects
    if tally.cutoff is None:  # A cutoff's columns are tested for jumps instead.
        # The early and the late rows of a roll-out always differ.
        is_drawn = tally.is_binary and not tally.fixed_effects
        timing = list(about_timing(tally, *columns)) if is_drawn else []
        yield from timing or about_derived(tally, instruments, *columns)
    if tally.copies and not tally.n_clusters:  # Clustered errors count a row once anyway.
        yield from tally.copies.about_means(subjects["frequency"])
    yield from about_dependence(tally)
    if instruments:
        yield from about_general_attrition(tally, instruments, *columns)
    else:
        yield from about_attrition(tally, *columns)
    yield from about_dropped_rows(tally, *columns)
    if "event" not in subjects:  # Times pile up at the horizon, as codes do.
        yield from tally.outcomes.about_codes(subjects["outcome"])
    if tally.dose:
        yield from tally.dose.values.about_codes(tally.dose.subject)
    arms = [] if instruments else tally.instrument.quoted
    yield from tally.outcomes.about_events(subjects["outcome"], arms)
