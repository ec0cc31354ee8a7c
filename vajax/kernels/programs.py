"""A function of arrays, compiled in pieces that serve other functions and any length of loop.

It is traced with `ANY_LENGTH` trips in its outer loops. Each such loop's body is a piece, and so
is the work between them. Python runs the loops, and holds their stacked values as lists. So the
code knows no length, and two programs that share a loop, or its derivative, share its code.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jax.stages import Compiled, Lowered

from vajax.kernels import executables
from vajax.kernels.executables import FOR_LOOPS, FOR_SMALL_ARRAYS, Options
from vajax.kernels.pieces import ANY_LENGTH, Loop, pieces_of
from vajax.kernels.threads import in_order

# Pieces are compiled side by side, and XLA's own splitting of each would add a fifth to the work.
_UNSPLIT = {"xla_cpu_parallel_codegen_split_count": 1}


class NotInPieces(Exception):
    """Something other than an outer loop depends on the length."""


class Step(NamedTuple):
    """A piece, and the slots that it reads and writes."""

    name: str | None
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    loop: Loop | None = None


class Plan(NamedTuple):
    """All of a program but its code. Its arguments are in the first slots."""

    constants: dict[int, np.ndarray]
    steps: list[Step]
    outputs: tuple[int, ...]


class Program(NamedTuple):
    plan: Plan
    pieces: list[Compiled]
    #: The plan's, on the device, or each call would copy them there.
    constants: dict[int, jax.Array]

    @classmethod
    def whole(cls, lowered: Lowered, options: Options, device: jax.Device | None) -> "Program":
        """In one piece. With no device it runs on several, and its code is not kept."""
        inputs, outputs = (len(jax.tree.leaves(x)) for x in (lowered.args_info, lowered.out_info))
        name = None if device is None else executables.name_of(lowered, options)
        step = Step(name, tuple(range(inputs)), tuple(range(inputs, inputs + outputs)))
        piece = executables.compiled(lowered, options, name, device)
        return cls(Plan({}, [step], step.outputs), [piece], {})

    @classmethod
    def in_pieces(cls, traced: ClosedJaxpr, device: jax.Device) -> "Program":
        jaxpr = dce_jaxpr(traced.jaxpr, True, instantiate=True)[0]
        slots, steps = _Slots(traced.consts, jaxpr), list[Step]()

        def lowered() -> Iterator[tuple[Any, ...]]:
            """One at a time, so that those before are compiled meanwhile."""
            for piece in pieces_of(jaxpr):
                body = lowered_for(piece.function, piece.kinds, device)
                if str(ANY_LENGTH) in (text := body.as_text()):
                    raise NotInPieces
                options = {**(FOR_LOOPS if piece.repeats else FOR_SMALL_ARRAYS), **_UNSPLIT}
                name = executables.name_of(body, options, text)
                if name is None or all(name != step.name for step in steps):
                    yield name or len(steps), body, options, name, device
                ends = slots.of(piece.inputs), slots.of(piece.outputs)
                steps.append(Step(name, *ends, piece.loop))

        made = in_order(lambda x: (x[0], executables.compiled(*x[1:])), lowered(), ahead=math.inf)
        pieces = dict(made)
        plan = Plan(slots.constants, steps, slots.of(jaxpr.outvars))
        code = [pieces[step.name or i] for i, step in enumerate(steps)]
        return cls(plan, code, _placed(plan, device))

    @classmethod
    def found(cls, plan: Plan, device: jax.Device) -> "Program | None":
        """If all of its code has been kept."""
        pieces: Any = [step.name and executables.found(step.name, device) for step in plan.steps]
        return None if None in pieces else cls(plan, pieces, _placed(plan, device))

    def __call__(self, arguments: Iterable[Any], trips: int = 0) -> list[Any]:
        slots: dict[int, Any] = dict(enumerate(arguments)) | self.constants
        for step, piece in zip(self.plan.steps, self.pieces, strict=True):
            given = [slots[i] for i in step.inputs]
            made = piece(*given) if step.loop is None else _run(step.loop, piece, given, trips)
            slots.update(zip(step.outputs, made, strict=True))
        return [slots[i] for i in self.plan.outputs]


def lowered_for(function: Callable[..., Any], kinds: Sequence[Any], device: jax.Device) -> Lowered:
    """For arrays of these shapes and types."""
    # JAX has renamed this.
    named = getattr(jax.sharding, "make_single_device_sharding", None)
    place = (named or jax.sharding.SingleDeviceSharding)(device)
    given = (
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place, weak_type=x.weak_type) for x in kinds
    )

    def piece(*arrays: Any) -> list[Any]:
        return list(function(*arrays))

    return executables.lower(piece, list(given))


def _placed(plan: Plan, device: jax.Device) -> dict[int, jax.Array]:
    with jax.ensure_compile_time_eval():
        return jax.device_put(plan.constants, device)


def _run(loop: Loop, body: Compiled, given: list[Any], trips: int) -> list[Any]:
    first_stacked = loop.constants + loop.carried
    constants, carried = given[: loop.constants], given[loop.constants : first_stacked]
    order, rows = -1 if loop.is_reversed else 1, []
    for trip in range(trips)[::order]:
        made = body(*constants, *carried, *(stack[trip] for stack in given[first_stacked:]))
        carried = made[: loop.carried]
        rows.append(made[loop.carried :])
    return [*carried, *zip(*rows[::order], strict=True)]


class _Slots:
    """Numbers the variables as they are met."""

    def __init__(self, constants: Sequence[Any], jaxpr: Jaxpr) -> None:
        self._known = dict(zip(jaxpr.constvars, constants, strict=True))
        self._numbers: dict[Any, int] = {x: i for i, x in enumerate(jaxpr.invars)}
        self.constants: dict[int, np.ndarray] = {}

    def of(self, atoms: Iterable[Any]) -> tuple[int, ...]:
        return tuple(map(self._number, atoms))

    def _number(self, atom: Any) -> int:
        is_literal = isinstance(atom, Literal)
        number = self._numbers.setdefault(object() if is_literal else atom, len(self._numbers))
        if is_literal or atom in self._known:
            if jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.extended):
                raise NotInPieces
            value = atom.val if is_literal else self._known[atom]
            self.constants[number] = np.array(value, atom.aval.dtype)
        return number
