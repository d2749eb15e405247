"""Plain modules that hold one member per fold on a leading axis.

Each maps features of shape ``(members, rows, columns)``, or ``(1, rows, columns)`` for rows that
all members share, to ``(members, rows, outputs)``. Members share no weights and no statistics.
A module's constructor takes its whole state, which is how it is saved and rebuilt.
"""

from ivdl_torch.nn.stacked import Copies, StackedMLP

__all__ = ["Copies", "StackedMLP"]
