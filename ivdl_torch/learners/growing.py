"""The one way in which a model grows: by ever larger networks, for as long as the last one paid.

Growth starts when the held-out errors of a small model can be guessed: by a quick probe, or else
by a trial of a larger network on a sample of them.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.learners.fit import every_member
from ivdl_torch.learners.neural.networks import AUXILIARY, fit_network, has_auxiliary
from ivdl_torch.learners.neural.recipes import Recipe, ladder
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.probes import is_guessed, tree_guesses
from ivdl_torch.learners.sample import Sample
from ivdl_torch.rows import Column, Regression, Targeted, read
from ivdl_torch.settings import Network

# On fewer rows a trial would take longer than the fit, and could learn little.
TRIAL_ROWS, TRIAL_FOLDS = 20_000, 5
TRIAL_STEPS = 600  # At most, since every large fit pays for them.
TRIAL_EVIDENCE = 2  # One fold has few rows to show it on, and a false start costs only time.
FEW_CELLS = 16  # Distinct rows of features. The trees leave a network nothing to find in so few.
STARVED = "starved"  # Marks the last check of a ladder that ended while its networks still paid.


def grow(add_network: Callable[[Recipe, Training], bool], training: Training) -> None:
    """Climb the ladder. ``add_network`` adds a rung to the model, and says whether that paid."""
    for rung, recipe in enumerate(ladder(training.effort), 1):
        grown = training.grown(rung)
        if not add_network(recipe, grown):
            return
    if checks := training.history.get(grown.stage):
        checks[-1][STARVED] = True


def starved_stages(history: dict[str, list[dict[str, float]]]) -> list[str]:
    """The stages that would have grown further with more effort."""
    marked = (name for name, checks in history.items() if checks and STARVED in checks[-1])
    # A stage that is repeated on new folds has a number.
    return list(dict.fromkeys(re.sub(r"( \d+)?, grown .*", "", name) for name in marked))


def has_more_to_learn(
    rows: Regression, errors: Callable[[Targeted], Tensor], training: Training
) -> bool:
    """Whether trees or a trial can guess the held-out ``errors``, of shape ``(rows, 1)``."""
    auxiliary = AUXILIARY if has_auxiliary(rows) else ()

    def values(block: Targeted) -> Tensor:
        return torch.column_stack([errors(block), *(read(block, name) for name in auxiliary)])

    if (sample := Sample.of(rows, values)) is None:
        return False
    if rows.agree(is_guessed(sample, tree_guesses(sample))):
        return True
    tried = trial(sample, training, auxiliary)
    return rows.agree(tried is not None and is_guessed(*tried, TRIAL_EVIDENCE))


def trial(
    sample: Sample, training: Training, further: Sequence[Column] = ()
) -> tuple[Sample, np.ndarray] | None:
    """One fold of the sample, and its first value as a rung learns that from the other folds.

    ``further`` names the next values, where the network reads those too. One narrow member on a
    sample is too little work for a GPU, so it trains on the host.
    """
    if training.earlier:  # Of several outcomes, only the first pays for one.
        return None
    if len(sample.weight) < TRIAL_ROWS or sample.unit.max() < TRIAL_FOLDS:
        return None
    if len(np.unique(sample.features[:TRIAL_ROWS], axis=0)) <= FEW_CELLS:
        return None
    trainer = {"accelerator": "cpu", "max_steps": training.limit(TRIAL_STEPS, TRIAL_STEPS)}
    own = training.at(f"{training.stage}, trial")
    # It is a probe, so it is the built-in network whatever the user's are.
    network = Network(steps=own.network.steps)
    own = replace(own, network=network, trainer=trainer, history={}, is_optional=True)
    rows = sample.regression(sample.values[:, 0], TRIAL_FOLDS)
    others = dict(zip(further, torch.from_numpy(sample.values[:, 1:]).float().T, strict=False))
    rows.store(lambda block: others)
    member = fit_network(rows, own, ladder(1)[0], members=1).members
    held_out = sample.first_fold(TRIAL_FOLDS)
    guesses = every_member(member, held_out.regression(held_out.values[:, 0]).first)
    return held_out, guesses[:, 0].numpy()
