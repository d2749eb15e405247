"""Make the CATE average to the ATE.

Weights tilt a shrunken fit towards the rows that they favour. So they choose its shape, and the
effect score Γ chooses its level.
"""

from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design.late import stored_average
from ivdl_torch.design.recentred import aipw_scores
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.rows import Rows, cluster_sums
from ivdl_torch.rows.columns import Finished
from ivdl_torch.stages.compliance import is_floored

# With more of the rows floored or clipped, or a lower F, the ATE is too unsure to set the level.
MOST_BOUNDED, LEAST_STRENGTH = 0.03, 10


def match_ate(network: EffectNetwork, rows: Rows[Finished]) -> None:
    """Shift the network and the stored effects, if the ATE is well identified."""

    def is_bounded(block: Finished) -> Tensor:
        return is_floored(block) | (block["propensity"] != block["raw_propensity"])

    def shortfall(block: Finished) -> Tensor:
        scores = aipw_scores(block)
        score = functional.effect_score(*scores, block["compliance"], block["preliminary"])
        return score - block["effect"]

    if (
        stored_average(rows).strength < LEAST_STRENGTH
        or POPULATION.mean(rows, is_bounded) > MOST_BOUNDED
    ):
        return
    network.shift = shift = POPULATION.mean(rows, shortfall)
    rows.store(lambda block: {"effect": block["effect"] + shift})
    squares = rows.total(lambda b: cluster_sums(b, b["weight"] * shortfall(b)).square().sum())
    network.least = float(squares) / rows.total_weight() ** 2 + level_allowance(rows) ** 2


def level_allowance(rows: Rows[Finished]) -> float:
    """What the nuisances' bias may still add to the mean effect."""
    return POPULATION.mean(
        rows, lambda block: block.get("allowance", 0) / block["compliance"].abs()
    )
