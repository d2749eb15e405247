"""Local linear regression, which fits at the time of prediction."""

import torch
from torch import Tensor, nn

from ivdl_torch.nn.bases import squared_distance

# Keeps the fit defined where few points are near, as a share of the squared bandwidth.
RIDGE = 1e-4
MOST_VALUES = 2**21  # In one table of weights or products. More would only take more memory.


class LocalLinear(nn.Module):
    """Weighted ``points`` of shape ``(members, cells, columns + 1)``, with the target last."""

    def __init__(self, points: Tensor, weight: Tensor, bandwidth: float) -> None:
        super().__init__()
        self.points = nn.Buffer(points)
        self.weight = nn.Buffer(weight)
        self.bandwidth = bandwidth

    def forward(self, features: Tensor) -> Tensor:
        members, cells, width = self.points.shape
        size = max(MOST_VALUES // (members * max(cells, width**2)), 1)
        products = (self.points[..., :-1, None] * self.points[..., None, :]).flatten(2)
        return torch.cat([self._fit_at(part, products) for part in features.split(size, 1)], dim=1)

    def _fit_at(self, features: Tensor, products: Tensor) -> Tensor:
        features, width = features.double(), features.shape[2]
        closeness = squared_distance(features, self.points[..., :-1]) / (-2 * self.bandwidth**2)
        kernel = (closeness + self.weight.clamp(min=1e-300).log()[:, None]).softmax(2)
        mean = kernel @ self.points
        covariance = (kernel @ products).unflatten(2, (width, width + 1))
        covariance = covariance - mean[..., :-1, None] * mean[..., None, :]
        ridge = RIDGE * self.bandwidth**2 * torch.eye(width, device=features.device)
        slopes = torch.linalg.solve(covariance[..., :-1] + ridge, covariance[..., -1:])
        offset = (features - mean[..., :-1])[..., None]
        return (mean[..., -1:] + (offset * slopes).sum(2)).float()
