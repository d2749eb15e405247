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

    def __repr__(self) -> str:
        return describe(**as_record(self))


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

    def _less(self, direct_effect: float) -> Estimate:
        top, bottom = self.reduced_form, self.first_stage
        if not direct_effect or not math.isfinite(self.stderr):
            return self
        value = (top.value - direct_effect) / bottom.value
        change = (value**2 - self.value**2) * bottom.stderr**2
        change -= 2 * (value - self.value) * self.covariance
        variance = max(self.stderr**2 + change / bottom.value**2, 0)
        return Estimate(value, math.sqrt(variance), self.degrees)

    def robust_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Every effect that the Anderson-Rubin test accepts, however weak the instrument.

        Returns:
            One interval, two rays or the whole line, as a list of ``(lower, upper)``.
        """
        bound = critical_value(alpha, self.degrees) ** 2
        top, bottom = self.reduced_form, self.first_stage
        # The test accepts θ where a θ² - 2 b θ + c ≤ 0.
        a = bottom.value**2 - bound * bottom.stderr**2
        b = top.value * bottom.value - bound * self.covariance
        c = top.value**2 - bound * top.stderr**2
        discriminant = b * b - a * c
        if not math.isfinite(discriminant) or a == 0 or (a < 0 and discriminant <= 0):
            return [(-math.inf, math.inf)]
        root = math.sqrt(max(discriminant, 0))
        lower, upper = sorted([(b - root) / a, (b + root) / a])
        return [(lower, upper)] if a > 0 else [(-math.inf, lower), (upper, math.inf)]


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
