"""Encoded rows in shuffled blocks. Every stage reads its data through `Rows`.

A block maps column names to tensors and holds whole clusters. It lives on the device, in pinned
host memory or on disk, and under DDP on one rank only. The stages cannot tell these apart.
"""

import math
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, itemgetter
from typing import Any, Generic, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, distributed
from typing_extensions import TypeVar

from ivdl_torch.rows.columns import Block, Column, Columns, Kind, Targeted, changed, read
from ivdl_torch.rows.messages import Item, gather
from ivdl_torch.rows.storage import RemoteBlock, copied, entries, on_host, place

# More rows place knots more finely, and take longer to sort.
SAMPLE_ROWS = 2**14

Held = TypeVar("Held", bound=Block, covariant=True, default=Block)
Reader = Callable[[Block, Column], Tensor]
Values = Callable[[Any], Tensor]  # From a block, a value or a vector for each row.


class Category(NamedTuple):
    """A column with many levels. Its ``common`` ones have a 0/1 feature each, from ``start`` on.

    If there are others, the next feature numbers them from 1 to ``rare``.
    """

    start: int
    common: int
    rare: int

    @property
    def size(self) -> int:
        return self.common + self.rare

    @property
    def numbered(self) -> slice:
        """The feature that numbers the rare levels, if there is one."""
        return slice(self.start + self.common, self.start + self.common + (self.rare > 0))


def pool(features: Tensor, categories: Sequence[Category]) -> Tensor:
    """The features with all the rare levels of a category as one."""
    if any(category.rare for category in categories):
        features = features.clone()
        for category in categories:
            features[:, category.numbered].clamp_(max=1)
    return features


@dataclass(frozen=True)
class Rows(Generic[Held]):
    """This process's blocks, and sums over those of all. ``Rows[Derived]`` has those columns."""

    blocks: Sequence[MutableMapping[str, Tensor]]
    count: int  # Of the rows on all ranks.
    folds: int  # Also the number of members in a stacked model.
    sample: Tensor  # Pooled features of random rows, the same on every rank.
    sorted_sample: np.ndarray  # (columns, rows): each column of the sample in rising order.
    ranks: int = 1  # The processes that share the rows.
    categories: tuple[Category, ...] = ()  # The columns whose levels can all be told apart.
    views: tuple[Callable[[Any], Columns], ...] = ()
    one_way: bool = False  # Whether networks and levels train as `training_mask` then says.

    def __iter__(self) -> Iterator[Held]:
        for stored in self.blocks:
            block: Any = stored
            for view in self.views:
                block = changed(block, view(block))
            yield block

    @property
    def first(self) -> Held:
        """A block that shows which columns there are, and their types."""
        return next(iter(self))

    @property
    def device(self) -> torch.device:
        return self.sample.device

    @property
    def can_bend(self) -> np.ndarray:
        """Which features have more than two values."""
        ordered = self.sorted_sample
        return np.any((ordered > ordered[:, :1]) & (ordered < ordered[:, -1:]), axis=1)

    @property
    def is_plain(self) -> np.ndarray:
        """Which features are not the levels of one of the ``categories``."""
        is_plain = np.ones(self.sample.shape[1], bool)
        for category in self.categories:
            is_plain[category.start : category.numbered.stop] = False
        return is_plain

    def extended(self) -> Self:
        """The same rows with room for more columns. Storing in them leaves these as they are."""
        return replace(self, blocks=[copied(block) for block in self.blocks])

    def beyond(self, earlier: "Rows") -> list[str]:
        """The columns that were stored since these rows `extended` the earlier ones."""
        new, old = (entries(each.blocks[0]) for each in (self, earlier))
        return [name for name, entry in new.items() if entry is not old.get(name)]

    def gaining(self, kind: type[Kind]) -> "Rows[Kind]":
        """The same rows, for the stage that is about to store the further columns of ``kind``."""
        return cast("Rows[Kind]", self)

    def regression(self, columns: Callable[[Held], Columns]) -> "Regression":
        """A view whose ``columns`` include a ``target``."""
        return self.view(columns).gaining(Targeted)

    def view(self, columns: Callable[[Held], Columns]) -> Self:
        """The same rows with more columns, which are computed whenever a block is read."""
        return replace(self, views=(*self.views, columns))

    def narrow(self, width: int) -> Self:
        """The same rows with only their first ``width`` features."""
        return replace(
            self.view(lambda block: {"features": block["features"][:, :width]}),
            sample=self.sample[:, :width],
            sorted_sample=self.sorted_sample[:width],
            categories=tuple(category for category in self.categories if category.start < width),
        )

    def reading(self, features: Callable[[Held], Tensor], categories: Iterable[Category]) -> Self:
        """The same rows with other features."""
        rows, categories = self.view(lambda b: {"features": features(b)}), tuple(categories)
        sample, ordered = sample_of(rows, len(self.blocks), self.ranks, categories)
        return replace(
            rows, sample=sample.to(self.device), sorted_sample=ordered, categories=categories
        )

    def pooled(self) -> Self:
        """The same rows for a learner that would take a level's number for a quantity."""
        if not self.categories:
            return self
        pooled = self.view(lambda block: {"features": pool(block["features"], self.categories)})
        return replace(pooled, categories=())

    def head(self, count: int) -> Self:
        """A random subset of about ``count`` rows, in memory."""
        if count >= self.count:
            return self
        is_crowded = any(isinstance(block, RemoteBlock) for block in self.blocks)
        blocks = place(self._heads(count), self.device) if is_crowded else list(self._heads(count))
        return replace(self, blocks=blocks, count=count, views=())

    def _heads(self, count: int) -> Iterator[MutableMapping[str, Tensor]]:
        wanted = count // self.ranks
        for block in self:
            # The first blocks would hold only a few of the clusters, so each gives its share.
            size = len(block["position"])
            size = math.ceil(size * count / self.count) if "cluster" in block else min(size, wanted)
            yield {name: each[:size].clone() for name, each in items(block)}
            wanted -= size
            if not wanted and "cluster" not in block:
                break

    def select(self, mask: Callable[[Held], Tensor]) -> Self:
        """The marked rows, in memory."""
        marked = ((block, mask(block)) for block in self)
        blocks = [{name: each[marks] for name, each in items(block)} for block, marks in marked]
        blocks = [block for block in blocks if len(block["position"])]
        count = sum(self.gather(sum(len(block["position"]) for block in blocks)))
        return replace(self, blocks=blocks, count=count, views=())

    def to(self, device: torch.device) -> Self:
        """A copy for one device. Storing columns in it leaves these rows as they are."""
        blocks = place(cast(Any, self), device)
        return replace(self, blocks=blocks, sample=self.sample.to(device), views=())

    def store(self, columns: Callable[[Held], Columns]) -> None:
        """Compute columns once and keep them."""
        for stored, block in zip(self.blocks, self, strict=True):
            stored.update(columns(block).items())

    def store_beside(self, other: "Rows[Kind]", columns: Callable[[Held, Kind], Columns]) -> None:
        """As `store`, from each block and the same one of other rows."""
        for stored, block, twin in zip(self.blocks, self, other, strict=True):
            stored.update(columns(block, twin).items())

    @contextmanager
    def aside(self, columns: Callable[[Held], Columns]) -> Iterator[Reader]:
        """Keep columns for a while, apart from any of the same names. Yields their `read`."""
        prefix = f"aside {sum(name.startswith('aside') for name in self.blocks[0])} "
        for stored, block in zip(self.blocks, self, strict=True):
            stored.update({prefix + name: each for name, each in columns(block).items()})
        yield lambda block, name: cast(Any, block)[prefix + name]
        for stored in self.blocks:
            for name in [name for name in stored if name.startswith(prefix)]:
                del stored[name]

    def total(self, summand: Callable[[Held], Tensor]) -> Tensor:
        """Sum over the blocks of all ranks, in double precision."""
        summands = (summand(block).double() for block in self)
        total = sum(summands, start=next(summands)).contiguous()
        if self.ranks > 1:
            distributed.all_reduce(total)
        return total

    def summed(self, parts: Iterable[Item]) -> Item:
        """The sum of this rank's parts and those of the others, which are on the host."""
        return reduce(add, self.gather(reduce(add, parts)))

    def total_weight(self) -> float:
        return float(self.total(lambda block: block["weight"].sum()))

    def mean(
        self,
        values: Callable[[Held], Tensor],
        weights: Callable[[Any], Tensor] = itemgetter("weight"),
    ) -> float:
        """The weighted mean of one value per row. Outside a learner, use a named `Weight`."""

        def summand(block: Any) -> Tensor:
            weight = weights(block)
            return torch.stack([weight * values(block), weight]).sum(1, dtype=torch.float64)

        sums = self.total(summand)
        return float(sums[0] / sums[1])

    def column(self, name: Column) -> Tensor:
        """One column of this process's rows, block after block, on the host."""
        return torch.cat([read(block, name).cpu() for block in self])

    def collect(self, names: Sequence[Column]) -> dict[Column, np.ndarray]:
        """Some columns of all ranks' rows, on the host. Meant for a `head`."""
        own = [{k: v.numpy() for k, v in on_host(block, names).items()} for block in self]
        blocks = [block for each in self.gather(own) for block in each]
        return {name: np.concatenate([block[name] for block in blocks]) for name in names}

    def matches(self, other: "Rows", names: Iterable[Column]) -> bool:
        """Whether other rows are the same ones in the same order, and agree in some columns."""
        is_same = (self.count, len(self.blocks)) == (other.count, len(other.blocks)) and all(
            torch.equal(read(own, name), read(theirs, name))
            for name in ("position", *names)
            for own, theirs in zip(self, other, strict=True)
        )
        return all(self.gather(is_same))

    def copy_from(self, other: "Rows", names: Sequence[Any]) -> None:
        self.store_beside(other, lambda _, block: {name: read(block, name) for name in names})

    def agree(self, item: Item) -> Item:
        """The first rank's item. Ranks that rounded differently must still take the same turn."""
        return self.gather(item)[0]

    def gather(self, item: Item) -> list[Item]:
        """Every rank's item."""
        return gather(item, self.ranks)


Regression = Rows[Targeted]


def sample_of(
    blocks: Iterable[Any], count: int, ranks: int, categories: Sequence[Category]
) -> tuple[Tensor, np.ndarray]:
    """The ``sample`` of `Rows` on the host and its ``sorted_sample``, from ``count`` blocks."""
    each = math.ceil(SAMPLE_ROWS // ranks / count)
    own = torch.cat([block["features"][:each].cpu().clone() for block in blocks])
    sample = pool(torch.cat(gather(own, ranks)), categories)
    return sample, np.sort(sample.T.contiguous().numpy())


def items(block: Block) -> Iterable[tuple[str, Tensor]]:
    return cast(Any, block).items()


def cluster_sums(block: Block, values: Tensor) -> Tensor:
    """Values of shape ``(rows, ...)`` summed within clusters; unchanged without clusters."""
    if "cluster" not in block:
        return values
    labels, cluster = block["cluster"].unique(return_inverse=True)
    return values.new_zeros(len(labels), *values.shape[1:]).index_add_(0, cluster, values)
