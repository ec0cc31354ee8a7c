"""Cutting a traced program into its outer loops' bodies, and the work between them."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

#: The length of an outer loop as it is traced: a prime that is the size of nothing else.
ANY_LENGTH = 1_000_003
#: Passing an array costs more than copying this many numbers.
_SMALL, _FEWEST_IN_BUNDLE = 512, 6


class Loop(NamedTuple):
    """How many of its inputs are constant and how many are carried. The rest are stacked."""

    constants: int
    carried: int
    is_reversed: bool


class Piece(NamedTuple):
    """A function from some of a program's variables to others; in a loop, for one trip."""

    function: Callable[..., Sequence[Array]]
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    loop: Loop | None = None
    #: Whether it is a loop or holds one, and so is worth the compiler's best effort.
    repeats: bool = True

    @property
    def kinds(self) -> list[Any]:
        return [_kind(x) if self.loop else x.aval for x in self.inputs]


def pieces_of(jaxpr: Jaxpr) -> list[Piece]:
    return _bundled(list(_cut(jaxpr)), jaxpr.outvars)


def _cut(jaxpr: Jaxpr) -> Iterator[Piece]:
    done = 0
    for is_loop, group in itertools.groupby(jaxpr.eqns, _is_outer_loop):
        equations = list(group)
        done += len(equations)
        if is_loop:
            yield from map(_body, equations)
            continue
        made = dict.fromkeys(x for equation in equations for x in equation.outvars)
        inputs = [x for x in _read_by(equations) if x not in made]
        wanted = {*_read_by(jaxpr.eqns[done:]), *_variables(jaxpr.outvars)}
        outputs = [x for x in made if x in wanted]
        about = jaxpr.debug_info.with_unknown_names()
        part = Jaxpr([], inputs, outputs, equations, jaxpr.effects, about)
        function = functools.partial(jax.core.eval_jaxpr, part, [])
        yield Piece(function, inputs, outputs, repeats=_holds_loop(part))


def _holds_loop(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in ("scan", "while")
        or any(_holds_loop(x) for x in equation.params.values() if hasattr(x, "eqns"))
        for equation in jaxpr.eqns
    )


def _is_outer_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "scan" and equation.params["length"] == ANY_LENGTH


def _body(equation: JaxprEqn) -> Piece:
    inputs, outputs = equation.invars, equation.outvars
    unstacked, carried = (sum(not _is_stacked(x) for x in side) for side in (inputs, outputs))
    loop = Loop(unstacked - carried, carried, equation.params["reverse"])
    return Piece(jaxpr_as_fun(equation.params["jaxpr"]), inputs, outputs, loop)


def _is_stacked(variable: Any) -> bool:
    return variable.aval.shape[:1] == (ANY_LENGTH,)


def _kind(variable: Any) -> ShapedArray:
    """In one trip."""
    return variable.aval.update(shape=variable.aval.shape[_is_stacked(variable) :])


def _read_by(equations: list[JaxprEqn]) -> dict[Any, None]:
    return dict.fromkeys(x for equation in equations for x in _variables(equation.invars))


def _variables(atoms: Iterable[Any]) -> Iterator[Any]:
    return (x for x in atoms if not isinstance(x, Literal))


@dataclasses.dataclass(eq=False)
class _Bundle:
    """Small arrays of one type that go from one piece to another, as one variable."""

    members: list[Any]

    @property
    def aval(self) -> ShapedArray:
        first, size = self.members[0], sum(_kind(x).size for x in self.members)
        return ShapedArray((ANY_LENGTH, size) if _is_stacked(first) else (size,), first.aval.dtype)

    def opened(self, array: Array) -> dict[Any, Array]:
        parts = lax.split(array, [_kind(x).size for x in self.members])
        return {x: y.reshape(_kind(x).shape) for x, y in zip(self.members, parts, strict=True)}


def _bundled(pieces: list[Piece], results: Sequence[Any]) -> list[Piece]:
    """A derivative passes hundreds of small arrays between its loops."""
    makers = {
        x: i
        for i, piece in enumerate(pieces)
        for x in piece.outputs[piece.loop.carried if piece.loop else 0 :]
        if _kind(x).size <= _SMALL
    }
    sent, all_inputs = collections.defaultdict(list), []
    for piece in pieces:
        start, count, _ = piece.loop or Loop(0, 0, False)
        carried = list(piece.inputs[start : start + count])
        others = [*piece.inputs[:start], *piece.inputs[start + count :]]
        groups: dict[Any, _Bundle] = {}
        for x in dict.fromkeys(x for x in _variables(others) if x in makers):
            groups.setdefault((makers[x], x.aval.dtype), _Bundle([])).members.append(x)
        for (maker, _), bundle in groups.items():
            if len(bundle.members) >= _FEWEST_IN_BUNDLE:
                sent[maker].append(bundle)
                others = [x for x in others if not any(x is y for y in bundle.members)] + [bundle]
        stacked = [x for x in others if _is_stacked(x)]
        all_inputs.append([x for x in others if not _is_stacked(x)] + carried + stacked)
    wanted = set(_variables(itertools.chain(results, *all_inputs)))
    return [_with(pieces[i], inputs, wanted, sent[i]) for i, inputs in enumerate(all_inputs)]


def _with(piece: Piece, inputs: list[Any], wanted: set[Any], bundles: list[_Bundle]) -> Piece:
    """The piece with these inputs, making the wanted variables and these bundles."""
    loop = piece.loop or Loop(0, 0, False)
    first = sum(not _is_stacked(x) for x in inputs) - loop.carried
    kept = [i for i, x in enumerate(piece.outputs) if i < loop.carried or x in wanted]

    def function(*arrays: Array) -> list[Array]:
        carried, known = arrays[first : first + loop.carried], dict[int, Array]()
        for i, (x, array) in enumerate(zip(inputs, arrays, strict=True)):
            if not first <= i < first + loop.carried:
                opened = x.opened(array) if isinstance(x, _Bundle) else None
                known |= {id(x): array} if opened is None else {id(y): opened[y] for y in opened}
        given = [known.get(id(x)) for x in piece.inputs]
        given[loop.constants : loop.constants + loop.carried] = carried
        made = piece.function(*given)
        by_variable = dict(zip(piece.outputs, made, strict=True))
        tied = (jnp.concatenate([jnp.ravel(by_variable[x]) for x in b.members]) for b in bundles)
        return [*(made[i] for i in kept), *tied]

    outputs = [*(piece.outputs[i] for i in kept), *bundles]
    return Piece(
        function, inputs, outputs, piece.loop and loop._replace(constants=first), piece.repeats
    )
