"""A tree of arrays as one matrix with a row for each lane.

Each array that enters or leaves a compiled program costs a hand-over of Python's lock between threads, so the engine
passes few large ones. float64 holds flags, counts and 32-bit random keys exactly.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Packing(NamedTuple):
    """What is needed to get the tree back. Shapes are those of one lane."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]


@jax.tree_util.register_pytree_node_class
class Packed(NamedTuple):
    rows: Any
    packing: Packing

    def tree_flatten(self) -> tuple[tuple[Any], Packing]:
        return (self.rows,), self.packing

    @classmethod
    def tree_unflatten(cls, packing: Packing, children: tuple[Any]) -> "Packed":
        return cls(children[0], packing)

    def unpacked(self) -> Any:
        structure, shapes, dtypes = self.packing
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return structure.unflatten(
            self.rows[:, first:last].reshape(len(self.rows), *shape).astype(dtype)
            for (first, last), shape, dtype in zip(edges, shapes, dtypes, strict=True)
        )


def pack(tree: Any, count: int, numpy: Any = np) -> Packed:
    """Every leaf has `count` lanes on its first axis. Within a program, `numpy` is `jax.numpy`."""
    leaves, structure = jax.tree.flatten(tree)
    packing = Packing(structure, tuple(leaf.shape[1:] for leaf in leaves), tuple(leaf.dtype for leaf in leaves))
    columns = [leaf.reshape(count, math.prod(leaf.shape[1:])) for leaf in leaves]
    return Packed(numpy.concatenate([numpy.zeros((count, 0)), *columns], axis=1), packing)
