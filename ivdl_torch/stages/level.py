"""Make the single effects add up to the ATE.

Weights tilt a shrunken fit towards the rows that they favour. So they choose its shape, and the
effect score Γ chooses its level.
"""

from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.data.rows import Block, Rows, cluster_sums
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.settings import Settings
from ivdl_torch.stages.average import average, scores
from ivdl_torch.stages.scores import is_floored

# With more of the rows floored or clipped, or a lower F, the ATE is too unsure to set the level.
MOST_BOUNDED, LEAST_STRENGTH = 0.03, 10


def match_ate(network: EffectNetwork, rows: Rows, settings: Settings) -> None:
    """Shift the network and the stored effects, if the ATE is well identified."""
    mean = average(rows, settings)

    def is_bounded(block: Block) -> Tensor:
        return is_floored(block) | (block["propensity"] != block["raw_propensity"])

    def shortfall(block: Block) -> Tensor:
        top, bottom, _ = scores(mean.margin, block)
        score = functional.effect_score(top, bottom, block["compliance"], block["preliminary"])
        return score - block["effect"]

    if mean.strength < LEAST_STRENGTH or rows.mean(is_bounded) > MOST_BOUNDED:
        return
    network.shift = shift = rows.mean(shortfall)
    rows.store(lambda block: {"effect": block["effect"] + shift})
    squares = rows.total(lambda b: cluster_sums(b, b["weight"] * shortfall(b)).square().sum())
    network.least = float(squares) / rows.total_weight() ** 2
