"""Numbers with their uncertainty."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from scipy.special import stdtr, stdtrit

from ivdl_torch.errors import InputError
from ivdl_torch.settings import check_number

WEAK = 10  # The first stage's F under which the usual interval misleads.
FALSE_ALARMS = 0.0005  # How often a check of many things may warn by chance. Less misses more.
# A pattern counts as real this many standard errors from zero: noise gets there once in 4,000 fits.
CLEAR = 3.5

# Of the means of N and D: the first one's variance, their covariance, and the second one's.
Covariance = tuple[float, float, float]
Interval = tuple[float, float]


@dataclass(frozen=True, repr=False)
class Estimate:
    """A value and its standard error.

    Attributes:
        value: The estimate, in the outcome's units.
        stderr: Its standard error, with any allowance for the nuisances' bias. Infinite where the
            data say nothing.
        degrees: Degrees of freedom of its t distribution. Infinite for the normal.
    """

    value: float
    stderr: float
    degrees: float = math.inf
    _allowance: float = field(default=0.0, kw_only=True)

    @property
    def sampling_stderr(self) -> float:
        """The standard error without the allowance."""
        if not self._allowance:
            return self.stderr
        return math.sqrt(max(self.stderr**2 - self._allowance**2, 0))

    def allowing(self, bias: float) -> Self:
        """With a further error of this size, which more rows alone would not remove."""
        if not bias:
            return self
        stderr, allowance = (math.hypot(each, bias) for each in (self.stderr, self._allowance))
        return replace(self, stderr=stderr, _allowance=allowance)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The two-sided interval that misses the truth a share ``alpha`` of the time."""
        margin = critical_value(alpha, self.degrees) * self.stderr
        if not math.isfinite(margin):
            return -math.inf, math.inf
        return self.value - margin, self.value + margin

    @property
    def p_value(self) -> float:
        """Two-sided p-value of the hypothesis that the true value is zero."""
        return 2 * float(stdtr(self.degrees, -abs(t_statistic(self))))

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return describe(**as_record(self))


class RatioEstimate(Estimate):
    """A positive ratio. Its interval is on the log scale, and its p-value is for a ratio of 1."""

    @property
    def _log(self) -> Estimate:
        if not self.value > 0:
            return Estimate(math.nan, math.inf)
        return Estimate(math.log(self.value), self.stderr / self.value, self.degrees)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        lower, upper = self._log.interval(alpha)
        return math.exp(lower), math.exp(upper) if upper < 700 else math.inf

    @property
    def p_value(self) -> float:
        return self._log.p_value


class ReciprocalEstimate(Estimate):
    """One over the size of a difference. Its interval has no upper end if that may be zero."""

    @classmethod
    def of(cls, difference: Estimate) -> Self:
        size = abs(difference.value)
        if not size > 0:
            return cls(math.inf, math.inf)
        return cls(1 / size, difference.stderr / size**2, difference.degrees)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        lower, upper = super().interval(alpha)
        if not math.isfinite(upper):
            return 0.0, math.inf
        return self.value**2 / upper, self.value**2 / lower if lower > 0 else math.inf


@dataclass(frozen=True, repr=False, kw_only=True)
class ComplierEstimate(Estimate):
    """The complier average (LATE): the instrument's effect on outcome over that on treatment.

    Attributes:
        reduced_form: The instrument's average effect on the outcome.
        first_stage: The instrument's average effect on the treatment.
        covariance: The covariance of those two estimates.
    """

    reduced_form: Estimate
    first_stage: Estimate
    covariance: float
    _instrument_gap: float | None = 1.0
    _by_way: tuple[Covariance, ...] = ()  # With two ways of clusters: both, the first, the second.

    @property
    def strength(self) -> float:
        """The first stage's F statistic. Under 10, prefer ``robust_set`` to ``interval``."""
        return t_statistic(self.first_stage) ** 2

    def interval(
        self, alpha: float = 0.05, direct_effect: float | tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """As for any estimate, or allowing the instrument its own effect on the outcome.

        Args:
            alpha: One less the interval's level.
            direct_effect: What one unit of the instrument adds to the outcome by other paths than
                the treatment: a number, or the least and the most that it may be. A binary
                instrument's two values are one unit apart.
        """
        if direct_effect is None:
            return super().interval(alpha)
        if self._instrument_gap is None:
            raise InputError(
                "direct_effect is that of one unit of the instrument, so it needs an instrument "
                "that is one number, not labels or several columns."
            )
        ends = list(direct_effect) if isinstance(direct_effect, Iterable) else [direct_effect] * 2
        if len(ends) != 2:
            raise InputError(f"direct_effect must be a number or a pair, not {direct_effect!r}.")
        limits: list[float] = []
        for end in ends:
            check_number("direct_effect", end, -math.inf, math.inf)
            limits += self._less(end * self._instrument_gap).interval(alpha)
        return min(limits), max(limits)

    @property
    def _covariances(self) -> tuple[Covariance, ...]:
        """Any contrast of the two means has the largest of its variances under these."""
        own = self.reduced_form.stderr**2, self.covariance, self.first_stage.stderr**2
        return self._by_way or (own,)

    def _less(self, direct_effect: float) -> Estimate:
        if not direct_effect or not math.isfinite(self.stderr):
            return self
        first_stage = self.first_stage.value
        value = (self.reduced_form.value - direct_effect) / first_stage
        variance = max(n - 2 * value * both + value**2 * d for n, both, d in self._covariances)
        return Estimate(value, math.sqrt(max(variance, 0)) / abs(first_stage), self.degrees)

    def robust_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Every effect that the Anderson-Rubin test accepts, however weak the instrument.

        Returns:
            One interval, two rays or the whole line, as a list of ``(lower, upper)``.
        """
        bound = critical_value(alpha, self.degrees) ** 2
        means = self.reduced_form.value, self.first_stage.value
        parts = [part for each in self._covariances for part in accepted(*means, each, bound)]
        return union(parts) or [(self.value, self.value)]  # Only where there is no noise.


def accepted(
    reduced_form: float, first_stage: float, covariance: Covariance, bound: float
) -> list[Interval]:
    """The θ for which the squared t statistic of N − θD is at most ``bound``."""
    # That is where a θ² - 2 b θ + c ≤ 0.
    a = first_stage**2 - bound * covariance[2]
    b = reduced_form * first_stage - bound * covariance[1]
    c = reduced_form**2 - bound * covariance[0]
    discriminant = b * b - a * c
    if not math.isfinite(discriminant) or a == 0 or (a < 0 and discriminant <= 0):
        return [(-math.inf, math.inf)]
    if discriminant < 0:  # A covariance under two ways of clusters can be indefinite.
        return []
    root = math.sqrt(discriminant)
    lower, upper = sorted([(b - root) / a, (b + root) / a])
    return [(lower, upper)] if a > 0 else [(-math.inf, lower), (upper, math.inf)]


def union(intervals: Iterable[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for lower, upper in sorted(intervals):
        if merged and lower <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(upper, merged[-1][1])
        else:
            merged.append((lower, upper))
    return merged


def critical_value(alpha: float, degrees: float = math.inf) -> float:
    check_number("alpha", alpha, 0, 1)
    return -float(stdtrit(degrees, alpha / 2))


def t_statistic(estimate: Estimate) -> float:
    """Standard errors from zero. Never NaN: an estimate that says nothing scores 0."""
    if estimate.value == 0 or not math.isfinite(estimate.stderr):
        return 0.0
    if estimate.stderr == 0:
        return math.copysign(math.inf, estimate.value)
    return estimate.value / estimate.stderr


def as_record(estimate: Estimate, alpha: float = 0.05) -> dict[str, float]:
    lower, upper = estimate.interval(alpha)
    return {"value": estimate.value, "stderr": estimate.stderr, "lower": lower, "upper": upper}


def as_row(estimate: Estimate, alpha: float) -> dict[str, float]:
    """An estimate as a row of a table."""
    return as_record(estimate, alpha) | {"p_value": estimate.p_value}


def describe(value: float, stderr: float, lower: float, upper: float) -> str:
    shown, error, low, high = (rounded(each, stderr) for each in (value, stderr, lower, upper))
    return f"{shown} (standard error {error}; 95% interval {low} to {high})"


def rounded(value: float, stderr: float | None, digits: int = 2) -> str:
    """To the place of the standard error's last digit."""
    if not (stderr and 1e-9 < stderr < 1e12 and stderr > 1e-9 * abs(value)):
        return number(value)
    places = digits - 1 - math.floor(math.log10(float(f"{stderr:.{digits}g}")))
    return f"{round(value, places):z,.{max(places, 0)}f}"


def number(value: float) -> str:
    """Three or four digits, without an exponent at the sizes that studies have."""
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}" if abs(value) >= 1 else f"{value:.3g}"


def percent(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.0005 else f"{share:.1%}"
