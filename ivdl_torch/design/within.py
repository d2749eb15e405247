"""The within-transformation of blocks, for any number of additive fixed effects."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.design.absorbing import ROUNDING, Absorbing
from ivdl_torch.design.residuals import kept, residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import TINY, t_statistic
from ivdl_torch.levels import indicators, overlap_of, solve_levels
from ivdl_torch.rows import Block, Column, Columns, Rows, Values, read
from ivdl_torch.rows.blocks import pool
from ivdl_torch.rows.storage import send

MOST_ROUNDS = 4  # Of each learner. Every round takes the best step, so few are needed.
MOST_PATTERNS = 8  # Of x by period. A single start has one, and staggered starts a few.
LEAST_GAIN = 3  # A round's t statistic. Less is taken for noise.


class Within:
    """Takes the fixed effects out of values. With ``by_fold``, each fold has effects of its own.

    The rows give sums by level, and the host solves for the effects.
    """

    def __init__(
        self, rows: Rows, factors: Sequence[tuple[Column, int]], by_fold: bool = False
    ) -> None:
        self.rows, self.names = rows, [name for name, _ in factors]
        self.folds = rows.folds if by_fold else 1
        self.sizes = [self.folds * size for _, size in factors]

        def overlap(block: Block) -> np.ndarray:
            own = [level.cpu().numpy() for level in self._levels(block)]
            weight = POPULATION.of(block).cpu().numpy().astype(float)
            return overlap_of(indicators(own, self.sizes, len(weight)), weight)

        self.overlap = rows.summed(map(overlap, rows))

    def _levels(self, block: Block) -> list[Tensor]:
        fold = block["fold"] if self.folds > 1 else 0
        return [self.folds * read(block, name) + fold for name in self.names]

    def __call__(self, values: Values) -> Values:
        def sums(block: Block) -> Tensor:
            """By level, and in the last row that of the squares."""
            weight = POPULATION.of(block).double()[:, None]
            terms = weight * values(block).reshape(len(weight), -1)
            by_level = (
                terms.new_zeros(size, terms.shape[1]).index_add_(0, level, terms)
                for level, size in zip(self._levels(block), self.sizes, strict=True)
            )
            return torch.cat([*by_level, terms.square().sum(0, keepdim=True)])

        totals = self.rows.total(sums).cpu().numpy()
        solved = solve_levels(self.overlap, totals[:-1], np.sqrt(totals[-1]))
        effects = send(solved, self.rows.device).split(self.sizes)

        def less_effects(block: Block) -> Tensor:
            given, pairs = values(block), zip(effects, self._levels(block), strict=True)
            fitted = torch.stack([effect[level] for effect, level in pairs]).sum(0)
            return (given - fitted.reshape(given.shape)).float()

        return less_effects

    def absorbs_features(self) -> bool:
        """Whether every function of them is absorbed, as if they are traits of the units.

        One function that bends in all of them together stands for the rest.
        """
        net = self(lambda block: block["features"].sin().sum(1).cos())
        return self.rows.agree(POPULATION.mean(self.rows, lambda b: net(b).square()) < ROUNDING)

    def take_out(self, rows: Rows, name: Column, guesses: Values) -> bool:
        """Regress a stored residual on guesses less their effects, if the first clearly helps."""
        steps = self(lambda block: guesses(block).reshape(len(block["weight"]), -1))
        with kept(rows, steps) as step:

            def products(block: Block) -> Tensor:
                terms = torch.column_stack([step(block), read(block, name)]).double()
                return terms[:, :-1].T * POPULATION.of(block) @ terms

            evidence = t_statistic(rows, lambda block: step(block)[:, 0] * read(block, name))
            if is_clear := rows.agree(evidence > LEAST_GAIN):
                sums = rows.total(products).cpu().numpy()
                slopes = np.linalg.lstsq(sums[:, :-1], sums[:, -1], 1e-9)[0].astype("f4")
                fitted = send(slopes, rows.device)
                rows.store(lambda block: {name: read(block, name) - step(block) @ fitted})
        return is_clear

    def centre_by_period(self, rows: Rows, name: Column) -> None:
        """Take from a stored residual its mean at x in each level of all sets but the largest.

        Otherwise an effect at one x would move the periods' effects, and so the fit at every other.
        """
        sets = sorted(zip(self.sizes, self.names, strict=True))[:-1]
        for size, level in sets if rows.sample.shape[1] else ():
            for _ in range(MOST_PATTERNS):
                if not self.take_out(rows, name, interaction(rows, name, level, size)):
                    break

    def backfit(self, rows: Rows, name: Column, training: Training | None = None) -> None:
        """Take from a stored residual what the features explain of it, beside the effects.

        A function of x less its effects is no function of x, so the learner and the effects
        alternate. Given ``training``, networks go on where the closed forms leave a pattern.
        """

        def values(block: Block) -> Tensor:
            return read(block, name)

        def explained(rest: Values) -> Callable[[Block], Tensor]:
            return lambda block: values(block) - rest(block)

        if self.absorbs_features():
            return
        for own in [None, training] if training else [None]:
            for _ in range(MOST_ROUNDS):
                rest = residuals(rows, Absorbing(), values, own, centred=own is not None)
                if not self.take_out(rows, name, explained(rest)):
                    break


def interaction(rows: Rows, name: Column, level: Column, size: int) -> Values:
    """The best product of a number for each level and a function of x, for a stored residual.

    The numbers are the leading singular vector of its covariances with the features in each level.
    The function comes with its square and cube: a shrunken fit misses the tails, which the ATE
    weighs most.
    """

    def sums(block: Block) -> Tensor:
        bounded = pool(block["features"], rows.categories).double().tanh()
        terms = torch.cat([bounded, bounded.abs()], dim=1) * read(block, name)[:, None]
        terms = nn.functional.pad(terms, (1, 0), value=1) * POPULATION.of(block)[:, None]
        return terms.new_zeros(size, terms.shape[1]).index_add_(0, read(block, level), terms)

    totals = rows.total(sums).cpu()
    root = totals[:, 0].sqrt().clamp(min=TINY)
    vector = torch.linalg.svd(totals[:, 1:] / root[:, None], full_matrices=False).U[:, 0]
    numbers = (vector * root.norm() / root).where(root > TINY, 0).float().numpy()
    factors = send(rows.agree(numbers), rows.device)

    def slopes(block: Block) -> Columns:
        factor = factors[read(block, level)]
        target = read(block, name) * factor / factor.square().clamp(min=1e-6)
        return {"target": target, "weight": block["weight"] * factor.square()}

    members = fit_auto(rows.regression(slopes)).members

    def powers(block: Block) -> Tensor:
        index = out_of_fold(members, block, rows.folds)[0]
        return factors[read(block, level), None] * torch.stack([index, index**2, index**3], dim=1)

    return powers
