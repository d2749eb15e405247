"""Outcomes that are not seen in every row: times with their events, and gaps."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import column_of, count_rows, describe

if TYPE_CHECKING:
    from ivdl_torch.study.roles import Study

NAMED_LIKE_FOLLOW_UP = re.compile(
    r"time|day|week|month|year|duration|follow|surv|event|status|cens|death|died|dead|^[te]$", re.I
)


def time_and_event(y: Any, event: Any) -> tuple[Any, Any]:
    """Split a structured array of events and times, as scikit-survival has them."""
    names = getattr(getattr(y, "dtype", None), "names", None) or ()
    flags = [name for name in names if y.dtype[name].kind == "b"]
    if len(names) != 2 or len(flags) != 1:
        return y, event
    if event is not None:
        raise InputError("y is a structured array that holds its events. Leave out event.")
    [time] = set(names) - set(flags)
    return tuple(NamedColumn(y[name], name) for name in (time, *flags))  # type: ignore[return-value]


class NamedColumn:
    """A vector with a name but no index, so that it is matched by position."""

    def __init__(self, values: np.ndarray, name: str) -> None:
        self.values, self.name = values, name

    def to_pandas(self) -> pd.Series:
        return pd.Series(self.values, name=self.name)


def check_not_follow_up(outcomes: pd.DataFrame, are_named: bool) -> None:
    """Refuse two outcomes that look like a time and whether it ended in an event."""
    if outcomes.shape[1] != 2:
        return
    numbers = (pd.to_numeric(column, "coerce").dropna() for _, column in outcomes.items())
    event, time = sorted(numbers, key=pd.Series.nunique)
    is_shaped = event.nunique() == 2 < time.nunique() and time.min() >= 0
    matches = [bool(NAMED_LIKE_FOLLOW_UP.search(str(name))) for name in outcomes]
    if is_shaped and (all(matches) or (time.min() > 0 and (any(matches) or not are_named))):
        raise InputError(
            f"The outcomes {time.name!r} and {event.name!r} look like a time and whether it ended "
            "in an event. Give the first as the outcome and the second as event, with a horizon. "
            "If they are two outcomes, give them as a dict, or in a config one as {column: name, "
            "above: 0}."
        )


def up_to_horizon(horizon: float | None, survival: str, study: "Study") -> "Study":
    """The study with the target's outcome, which is ``observed`` unless censoring came first."""
    if study.event is None and horizon is None:
        return study
    if study.event is None or horizon is None:
        raise InputError(
            "Give event and horizon together: whether each time ended in the event, and the time "
            "up to which the effect is measured.",
            key="horizon",
        )
    time, subject = study.outcome, describe("outcome", study.outcome.name)
    if wrong := int((time < 0).sum()):
        raise InputError(
            f"{subject} is negative in {count_rows(wrong)}. With event, it is the time from the "
            "start of follow-up. List any codes as missing.",
            column=column_of(subject),
        )
    event = (study.event == 1) & (time <= horizon)
    observed, cut = event | (time >= horizon), time.clip(upper=horizon)
    outcome = cut if survival == "restricted_mean" else 1.0 * (observed & ~event)
    own = {"event": event.rename(study.event.name), "observed": observed, "time": cut / horizon}
    return replace(study, outcome=outcome.rename(time.name), **own)


def check_events(event: pd.Series) -> None:
    if wrong := int((~event.isin([0, 1])).sum()):
        subject = describe("event", event.name)
        raise InputError(
            f"{subject} is neither 0 nor 1 in {count_rows(wrong)}. It must be true, or 1, where "
            "the time is that of the event, and false, or 0, where follow-up ended first.",
            column=column_of(subject),
        )


def with_gaps_marked(outcome: pd.Series) -> dict[str, pd.Series]:
    """Which outcomes are ``observed``. The others get the mean, as a stand-in."""
    if wrong := int(np.isinf(outcome).sum()):
        subject = describe("outcome", outcome.name)
        raise InputError(
            f"{subject} is infinite in {count_rows(wrong)}, which is not missing at random.",
            column=column_of(subject),
        )
    observed = outcome.notna()
    mean = outcome[observed].mean() if observed.any() else 0.0
    return {"outcome": outcome.where(observed, mean), "observed": observed.rename(None)}
