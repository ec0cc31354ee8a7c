"""Blocks on a CPU's threads, merged in order. XLA does not spread small blocks over cores."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxlib import xla_client

from vajax.kernels.blocks.work import CELLS_PER_TASK, Span, Trips, Work, is_trips, merged, trips_in
from vajax.kernels.compiling import Outline, taken_apart
from vajax.kernels.executables import FOR_LOOPS
from vajax.kernels.keeping import from_earlier_run, kept
from vajax.kernels.pieces import ANY_LENGTH
from vajax.kernels.programs import NotInPieces, Program, lowered_for
from vajax.kernels.threads import in_order
from vajax.numerics.moments import Moments

_MANY_SPANS, _PATHS_IN_CALL = 8, 1024
_NUMBER = jax.core.ShapedArray((), np.int32)


def prepared(work: Work, outline: Outline, kinds: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """The sum as a function of the arguments' arrays. It neither traces nor compiles."""
    trips = trips_in(outline.filled(range(len(kinds))))
    in_pieces = trips and _program(_in_pieces, work, _of_any_length(outline, kinds), kinds)
    program, zeros = in_pieces or _program(_whole, work, outline, kinds)
    is_whole = not in_pieces
    width = 1 if is_whole else _width(work)

    def total(arrays: list[np.ndarray], span: Span) -> list[Any]:
        if is_whole:
            return program([*arrays, *map(np.int32, span)])
        assert trips is not None
        count, so_far = int(arrays[trips.count]), zeros
        for first in range(span.first, sum(span), width):
            so_far = program(
                [*arrays, np.int32(first), np.int32(sum(span) - first), *so_far], count
            )
        return so_far

    def run(*given: Any) -> list[np.ndarray]:
        arrays = [np.asarray(x, kind.dtype) for x, kind in zip(given, kinds, strict=True)]
        arrays = arrays if is_whole else jax.device_put(arrays, _own_device())
        done = in_order(
            lambda task: (task[0], as_moments([np.asarray(x) for x in total(arrays, task[1])])),
            _tasks(work, width),
            # Between two pieces a thread waits, and another can have its core.
            1 if is_whole else 1.5,
        )
        by_span = itertools.groupby(done, lambda task: task[0])
        totals = [functools.reduce(merged, (x for _, x in tasks)) for _, tasks in by_span]
        return jax.tree.leaves(jax.tree.map(lambda *leaves: np.stack(leaves), *totals))

    return run


def block_shapes(work: Work, outline: Outline, kinds: Sequence[Any]) -> Sequence[Any]:
    """Of one block's moments."""
    return _traced(work, _of_any_length(outline, kinds), kinds).out_avals


def as_moments(arrays: Sequence[Any]) -> tuple[Moments, ...]:
    return tuple(Moments(*arrays[i : i + 3]) for i in range(0, len(arrays), 3))


def _width(work: Work) -> int:
    """The blocks in each call of a piece. One small block would take less time than the call."""
    return max(1, _PATHS_IN_CALL // work.paths)


def _tasks(work: Work, width: int) -> Iterator[tuple[int, Span]]:
    # A power of two of even tasks keeps common numbers of cores equally busy.
    fewest = 2 if len(work.spans) < _MANY_SPANS else 1
    for owner, span in enumerate(work.spans):
        wanted = 2 ** math.ceil(math.log2(span.size * work.cells / CELLS_PER_TASK))
        calls = math.ceil(span.size / width)
        tasks = min(calls, max(fewest, wanted))
        edges = (min(span.size, calls * task // tasks * width) for task in range(tasks + 1))
        yield from (
            (owner, Span(span.first + first, end - first))
            for first, end in itertools.pairwise(edges)
        )


@functools.cache
def _own_device() -> jax.Device:
    """A runtime apart from JAX's. Beneath `jit`, JAX's threads may all be waiting for ours."""
    # Once glibc has freed a block so large it keeps smaller ones, and saves a page fault on each.
    np.empty(30 * 2**20, np.uint8)
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def _of_any_length(outline: Outline, kinds: Sequence[Any]) -> Outline:
    tree = outline.filled([np.zeros(())] * len(kinds))
    longest = lambda x: Trips(x.count, ANY_LENGTH) if is_trips(x) else x  # noqa: E731
    return taken_apart(jax.tree.map(longest, tree, is_leaf=is_trips))[1]


def _identity(work: Work, outline: Outline, kinds: Sequence[Any]) -> tuple[Any, ...]:
    return work.kernel, work.paths, outline, *((x.shape, x.dtype) for x in kinds)


def _traced(work: Work, outline: Outline, kinds: Sequence[Any]) -> ClosedJaxpr:
    def block(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(work.block(outline.filled(arrays[:-1]), arrays[-1]))

    identity = "traced", *_identity(work, outline, kinds)
    given = outline.filled([None] * len(kinds))
    return kept(identity, given, lambda: jax.make_jaxpr(block)(*kinds, _NUMBER))


def _program(
    make: Callable[[Work, ClosedJaxpr], Program], work: Work, outline: Outline, kinds: Sequence[Any]
) -> Any:
    """A program and an empty total for it; or `()` if it cannot be cut into pieces."""
    identity = _identity(work, outline, kinds)

    def anew() -> tuple[Program, list[np.ndarray]]:
        traced = _traced(work, outline, kinds)
        # JAX does not prune the body of a `while` loop, and XLA misses what loops carry in vain.
        lean = ClosedJaxpr(dce_jaxpr(traced.jaxpr, True, instantiate=True)[0], traced.consts)
        return make(work, lean), _empty_total(lean)

    def if_possible() -> Any:
        try:
            return from_earlier_run(identity, _own_device(), anew)
        except NotInPieces:
            return ()

    return kept(identity, outline.filled([None] * len(kinds)), if_possible)


def _whole(work: Work, block: ClosedJaxpr) -> Program:
    """It sums a span."""

    def span(*given: Array) -> list[Array]:
        *arrays, first, size = given

        def add(number: Array, total: list[Array]) -> list[Array]:
            return _added(total, jaxpr_as_fun(block)(*arrays, number))

        return lax.fori_loop(first, first + size, add, _empty_total(block))

    lowered = lowered_for(span, [*block.in_avals, _NUMBER], _own_device())
    return Program.whole(lowered, FOR_LOOPS, _own_device())


def _in_pieces(work: Work, block: ClosedJaxpr) -> Program:
    """It adds the first few blocks of a span to a total."""

    def add(arrays: list[Array], first: Array, size: Array, total: list[Array]) -> list[Array]:
        one = functools.partial(jaxpr_as_fun(block), *arrays)
        if (width := _width(work)) == 1:
            return _added(total, one(first))
        blocks = jax.vmap(one)(first + jnp.minimum(jnp.arange(width, dtype=np.int32), size - 1))
        count = jnp.minimum(size, width)
        return lax.fori_loop(0, count, lambda i, x: _added(x, [y[i] for y in blocks]), total)

    adding = jax.make_jaxpr(add)(block.in_avals[:-1], _NUMBER, _NUMBER, _empty_total(block))
    return Program.in_pieces(adding, _own_device())


def _empty_total(block: ClosedJaxpr) -> list[np.ndarray]:
    return [np.zeros(x.shape, x.dtype) for x in block.out_avals]


def _added(total: Sequence[Array], block: Sequence[Array]) -> list[Array]:
    return jax.tree.leaves(merged(as_moments(total), as_moments(block)))
