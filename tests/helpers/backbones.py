"""A user's own network, which a config can name."""

from torch import nn


class Normed(nn.Sequential):
    """With dropout and running statistics, which need care about seeds and modes."""

    def __init__(self, inputs, outputs, width=16):
        hidden = nn.Linear(inputs, width), nn.BatchNorm1d(width), nn.SiLU(), nn.Dropout(0.05)
        super().__init__(*hidden, nn.Linear(width, outputs))
