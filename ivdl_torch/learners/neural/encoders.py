"""Train the user's encoder on the nuisances, and then go on from there to the effect.

A row's features are its position, and then any controls. The inputs are read batch by batch.
"""

import copy
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn

from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.neural.modules import OUTPUTS, EffectModule, NuisanceModule, row_loss
from ivdl_torch.learners.neural.networks import standardised
from ivdl_torch.learners.neural.recipes import ENCODER, TUNING
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import total
from ivdl_torch.nn.bases import with_constant
from ivdl_torch.nn.encoded import Encoded, embed
from ivdl_torch.nn.stacked import Copies, Rescaled, StackedMLP
from ivdl_torch.rows import Block, Column, Regression, Rows, Targeted, training_mask
from ivdl_torch.rows.batches import Batch
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.rows.storage import pinned

VARIANCES = [10.0**power for power in range(-6, 1)]  # Of a slope, for a target of unit variance.


class Lookup(nn.Module):
    """Runs ``inner`` on the inputs at the positions in the first feature."""

    host_columns = ("features",)  # Where the inputs are. On the device, each step would wait.

    def __init__(self, inner: Encoded, inputs: Inputs) -> None:
        super().__init__()
        self.inner, self.inputs = inner, inputs

    def forward(self, features: Tensor) -> Tensor:
        size = features.shape[1] if self.training else self.inputs.chunk_rows
        return torch.cat([self._read(part) for part in features.split(size, dim=1)], dim=1)

    def _read(self, features: Tensor) -> Tensor:
        rows = self.inputs[features[..., 0].long().cpu().numpy()]
        device = self.inner.head.scales.device
        parts = (rows, features[..., 1:].float())
        return self.inner(*(pinned(each, device).to(device, non_blocking=True) for each in parts))


class TrunkModule(NuisanceModule):
    """With two more outputs: a line in the treatment for the outcome.

    Its slope is confounded and never enters an estimate. But it is far less noisy than the
    instrument's contrast, and so shows the encoder much sooner what the effect varies with.
    """

    keeps_one = True

    def losses_of(self, outputs: Sequence[Tensor], batch: Batch) -> dict[str, Tensor]:
        losses = super().losses_of(outputs, batch)
        line = outputs[-2] + outputs[-1] * (batch["treatment"].float() - 0.5)
        return losses | {"outcome": losses["outcome"] + row_loss(line, batch["outcome"], False)}


def by_position(block: Block, with_controls: bool = False) -> dict[Column, Tensor]:
    """In double precision, which holds any position exactly."""
    controls = [block["features"]] if with_controls else []
    return {"features": torch.cat([block["position"][:, None].double(), *controls], dim=1)}


def fit_nuisances(
    encoder: nn.Module, inputs: Inputs, rows: Rows, training: Training, dose: bool
) -> Lookup:
    """The five outputs of `NuisanceModule`, from one trunk for each member."""
    plan = ENCODER.plan(rows, training)
    with training.seeded(rows.device):
        first = copy.deepcopy(encoder).to("cpu", torch.float32).eval()
        width = embed(first, inputs[:3]).shape[1] + rows.sample.shape[1]
        head = StackedMLP.initial(
            rows.folds, [width, *plan.hidden, OUTPUTS + 2], training.generator()
        )
        encoders = Copies(copy.deepcopy(first) for _ in range(rows.folds))
        module = TrunkModule(
            ready(Lookup(Encoded(encoders, head), inputs)), plan.schedule, dose=dose
        )
        names: list[Column] = ["features", "instrument", "treatment", "outcome", "weight"]
        training.run(module, rows.view(lambda b: by_position(b, True)), names, plan.batch_size)
    best = module.best["outcome"]
    for kept, trained in zip(best.parameters(), module.network.parameters(), strict=True):
        kept.requires_grad_(trained.requires_grad)
    assert isinstance(best, Lookup)
    return best


def ready(network: nn.Module) -> nn.Module:
    """In training mode, but for the frozen layers, whose running statistics must stay too."""
    for layer in network.train().modules():
        if (weights := list(layer.parameters())) and not any(w.requires_grad for w in weights):
            layer.eval()
        if isinstance(layer, nn.RNNBase) and not layer.training:
            layer.train().dropout = 0.0  # The same, but cuDNN lets a gradient through.
    return network


def fit_effect(trunk: Lookup, given: Regression, training: Training) -> Fit:
    """A ridge regression on the trunk's last hidden units, and then gentle training of it all."""
    rows, center, scale = standardised(given)
    network = copy.deepcopy(trunk)
    width = embed(network.inner.encoders.members[0], trunk.inputs[:3].to(rows.device)).shape[1]
    head = network.inner.head
    weights = [head.weights[0][:, :width], *head.weights[1:-1]]
    biases, scales = list(head.biases[:-1]), head.scales[:, :width]
    network.inner.head = StackedMLP(weights, biases, scales)
    last = ridge(nn.Sequential(network, nn.SiLU()), head.weights[-1].detach(), rows)
    network.inner.head = StackedMLP([*weights, last[:, 1:]], [*biases, last[:, :1]], scales)
    plan = TUNING.plan(rows, training)
    module = EffectModule(ready(network), plan.schedule)
    with training.seeded(rows.device):
        training.run(module, rows, ["features", "target", "weight"], plan.batch_size)
    return Fit(Rescaled(module.best["target"], center, scale, False))


@torch.no_grad()
def ridge(units: nn.Module, outputs: Tensor, rows: Regression) -> Tensor:
    """Shape ``(members, 1 + units, 1)``, under the prior with the least held-out error.

    The prior has one variance for each unit, and one for each of the trunk's ``outputs``.
    """

    def products(part: Targeted) -> Tensor:
        terms = with_constant(units(part["features"][None]).mT).double()
        terms = torch.cat([terms, part["target"].expand(len(terms), 1, -1)], dim=1)
        trains = training_mask(part["fold"], rows.folds)
        return (terms * (torch.stack([trains, ~trains]) * part["weight"])[:, :, None]) @ terms.mT

    own, held_out = total(rows, products)
    along = outputs.double() @ outputs.double().mT
    alone = torch.eye(along.shape[1], dtype=along.dtype, device=along.device)
    fits = []
    for each_unit, each_output in product(VARIANCES, VARIANCES):
        penalty = torch.linalg.inv(each_unit * alone + each_output * along)
        system = own[:, :-1, :-1] + nn.functional.pad(penalty, (1, 0, 1, 0))
        fits.append(torch.linalg.solve(system, own[:, :-1, -1:]))
    errors = nn.functional.pad(torch.stack(fits), (0, 0, 0, 1), value=-1)
    return fits[int((errors.mT @ held_out @ errors).sum(1).argmin())].float().contiguous()
