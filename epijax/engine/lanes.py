"""Run one pure function over any number of lanes, in blocks of a fixed size so that it compiles once."""

import functools
import logging
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.engine.workers import check_cancelled, current_devices, in_parallel
from epijax.errors import EpijaxError

Tree = Any

# So few lanes with so many substeps repay a smaller program of their own.
_FEW, _COSTLY_SUBSTEPS = 4, 64
# On a CPU this many lanes fill the vector units. A larger block runs in such groups and skips the empty ones, so it
# costs one call from Python, and a slow lane holds up only its own group.
_GROUP = 32


class Lanes(NamedTuple):
    """Which data each lane works on. Many lanes can share a case without it being copied for each."""

    cases: Tree
    case: np.ndarray
    substeps: np.ndarray
    block: int

    def take(self, chosen: np.ndarray) -> "Lanes":
        return self._replace(case=self.case[chosen], substeps=self.substeps[chosen])


def block_size(width: int, *, most: int) -> int:
    """Lanes a block, for lanes that each carry `width` numbers through the solver's loop."""
    on_cpu = current_devices()[0].platform == "cpu"
    budget, most = (4096, most) if on_cpu else (2**21, min(most * 64, 4096) if most > 1 else 1)
    size = int(np.clip(2 ** int(np.log2(max(budget / width, 1))), min(4, most), most))
    return most if on_cpu and size > _GROUP else size


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@functools.cache
def _compiler_options(platform: str, hot: bool) -> dict[str, Any]:
    """On a CPU, the older code generator compiles twice as fast, where this jaxlib still has it. Light
    optimisation saves another third for 10% in speed, which suits all but the optimiser's loop."""
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {} if hot else {"xla_backend_optimization_level": 1}
    return options | _older_generator()


@functools.cache
def _older_generator() -> dict[str, Any]:
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _is_singular(error: object) -> bool:
    """diffrax's implicit solvers raise on a singular matrix, even with `throw=False`."""
    return "linear solver" in str(error)


# JAX would log the traceback of an error that `_Program` explains.
logging.getLogger("jax._src.callback").addFilter(lambda record: not _is_singular(record.exc_info))


class _Program:
    """A jitted function that threads share. The first to need a shape compiles it while the others wait."""

    def __init__(self, function: Callable[..., Tree], options: dict[str, Any]) -> None:
        self._function = jax.jit(function, compiler_options=options)
        self._lock = threading.Lock()
        self._compiled: set[Hashable] = set()

    def __call__(self, *args: Tree) -> Tree:
        try:
            return self._run(*args)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not _is_singular(error):
                raise
            raise EpijaxError(
                "An implicit solver such as kvaerno5 met a singular matrix, and cannot go on. Use solver='auto', "
                "which has its own method for stiff models."
            ) from None

    def _run(self, *args: Tree) -> Tree:
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(args))
        if shapes not in self._compiled:
            with self._lock:
                result = self._function(*args)
                self._compiled.add(shapes)
        else:
            result = self._function(*args)
        return jax.tree.map(np.asarray, result)


@functools.lru_cache(maxsize=256)
def _program(function: Callable[..., Tree], static: Hashable, steps: int | None, platform: str) -> _Program:
    def block(values: Tree, cases: Tree, substeps: Any, count: Any, *shared: Tree) -> Tree:
        def run(lanes: Tree) -> Tree:
            return function(static, *lanes, steps or substeps, *shared)

        return _in_groups(run, (values, cases), count) if platform == "cpu" else run((values, cases))

    return _Program(block, _compiler_options(platform, hot=function is not vmapped))


def _in_groups(run: Callable[[Tree], Tree], lanes: Tree, count: Any) -> Tree:
    """`run` on the groups that hold the first `count` lanes. The results of the others are zeros."""
    size = len(jax.tree.leaves(lanes)[0])
    if size <= _GROUP:
        return run(lanes)
    run = jax.jit(run, inline=True)  # Traced once, for the shapes and for the loop.

    def group(number: Any) -> Tree:
        return jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, number * _GROUP, _GROUP, allow_negative_indices=False), lanes
        )

    def put(number: Any, results: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(
                whole, part, number * _GROUP, 0, allow_negative_indices=False
            ),
            results,
            run(group(number)),
        )

    shapes = run.eval_shape(
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_GROUP, *leaf.shape[1:]), leaf.dtype), lanes)
    )
    zeros = jax.tree.map(lambda each: jnp.zeros((size, *each.shape[1:]), each.dtype), shapes)
    return lax.fori_loop(0, (count + _GROUP - 1) // _GROUP, put, zeros)


_building = threading.Lock()


def map_blocks(
    function: Callable[..., Tree], static: Hashable, lanes: Lanes, values: Tree, *shared: Tree, reverse: bool = False
) -> Tree:
    """`function(static, values, cases, substeps, *shared)` on blocks of lanes, joined into NumPy arrays.

    `function` and `static` name the compiled program, so both must be hashable and long-lived. With `reverse`,
    the number of substeps is compiled in, as reverse-mode differentiation needs.
    """
    platform = current_devices()[0].platform

    def run(members: np.ndarray) -> Tree:
        check_cancelled()
        substeps = lanes.substeps[members[0]]
        is_wasteful = len(members) <= _FEW and substeps >= _COSTLY_SUBSTEPS
        padded = np.resize(members, min(lanes.block, _FEW) if is_wasteful else lanes.block)
        with _building:
            program = _program(function, static, int(substeps) if reverse else None, platform)
        cases = take(lanes.cases, lanes.case[padded])
        result = program(take(values, padded), cases, np.int64(substeps), np.int64(len(members)), *shared)
        return take(result, slice(len(members)))

    groups = [np.flatnonzero(lanes.substeps == substeps) for substeps in np.unique(lanes.substeps)]
    blocks = [group[first : first + lanes.block] for group in groups for first in range(0, len(group), lanes.block)]
    order = np.argsort(np.concatenate(blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *in_parallel(run, blocks))


def vmapped(lane: tuple[Callable[..., Tree], Hashable], values: Tree, cases: Tree, substeps: Any) -> Tree:
    function, static = lane
    return jax.vmap(lambda value, case: function(static, value, case, substeps))(values, cases)


def map_lanes(function: Callable[..., Tree], static: Hashable, lanes: Lanes, values: Tree) -> Tree:
    """`function(static, value, case, substeps)` for each lane."""
    return map_blocks(vmapped, (function, static), lanes, values)
