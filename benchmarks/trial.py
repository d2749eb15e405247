"""One repetition of a simulation: the rows to fit, the rows to judge on, and the measures."""

import numpy as np
import torch

from ivdl_torch.datasets import Simulation, simulate
from ivdl_torch.metrics import EffectError, RuleValue, SignAccuracy

# Seeds below this one are for tuning, and are never reported.
FIRST_SEED = 1000
FRESH_ROWS = 5000
PAPER_SETTINGS = ("setting_1", "setting_2", "setting_3", "setting_4")
# The default, and the plain neural estimator of configs/mlp.yaml.
SETTINGS = {
    "ivdl": {},
    "mlp": {"nuisances": "mlp", "final": "mlp", "weighting": "inverse_propensity"},
}


def seeds(repetitions: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + repetitions)


def draw(design: str, seed: int, n_rows: int | None = None) -> tuple[Simulation, Simulation]:
    """A study, by default of the design's usual size, and fresh rows to judge on."""
    random = np.random.default_rng(seed)
    study, fresh = (simulate(design, size, random_state=random) for size in (n_rows, FRESH_ROWS))
    return study, fresh


def measures(estimate: np.ndarray, fresh: Simulation) -> dict[str, float]:
    """The paper's three measures, and how far the rule's value falls short of the best rule's."""
    estimated, effect, baseline = map(torch.tensor, (estimate, fresh.effect, fresh.baseline))
    value = RuleValue()(estimated, effect, baseline).item()
    return {
        "error": EffectError()(estimated, effect).item(),
        "signs": SignAccuracy()(estimated, effect).item(),
        "value": value,
        "shortfall": RuleValue()(effect, effect, baseline).item() - value,
    }
