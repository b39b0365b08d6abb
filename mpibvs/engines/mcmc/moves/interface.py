"""What a move is. A chain makes a tuple of moves in turn, and knows nothing else about them.

A move is a random change to the walker (a chain's current model) that leaves the chain's target distribution
invariant. It is a `NamedTuple`, so that compiled code can read it, and has:

- `applies`, a field that says whether this run makes the move. One that does not apply is still listed, with empty
  arrays, so that all runs share one compiled kernel.
- Further fields for what it needs: tables, and scratch arrays, since compiled code never allocates.
- `offer(work, walker, turn)`, a compiled method that proposes a change and accepts or rejects it. It draws from
  `walker.random`. The target is the posterior at `turn.temperature`. A move that suits only the posterior itself
  returns at once unless that is `cold`.

This one proposes the complement of the model. The proposal is symmetric, so it needs no Hastings correction:

    class Complement(NamedTuple):
        applies: bool

        @inline
        def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
            copy(walker.model, work.target)
            for term in range(len(walker.members)):
                flip(work.target, term)
            gain = target_gain(work, walker, turn.temperature)
            if uniform(walker.random) < acceptance_chance(work, walker, turn.temperature, gain, 1.0):
                move_to(work, walker, work.target)

It would go in a file of this folder, with a line in `composition.moves_for`, and a case in the tests'
`samplers/test_moves.py`.

A move with a state of its own, which a checkpoint must hold, or with work to do in Python, has a `chain.Wrapper` for
that. `outside_core.py` and `size_exchange.py` are examples.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import types

from mpibvs.compiled.jit import primitive
from mpibvs.engines.mcmc.target import Temperature
from mpibvs.engines.mcmc.walker import Walker, Workspace


class Turn(NamedTuple):
    """What a move is told about the sweep that it is part of."""

    temperature: Temperature
    conditional_sums: np.ndarray  # [term] the sums of conditional probabilities of inclusion, in the current batch
    weight: float  # of this sweep in those sums: 1 if it gives a draw, and otherwise 0
    is_after_burn_in: bool


class Move(Protocol):
    @property
    def applies(self) -> bool: ...

    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None: ...


Moves = tuple[Move, ...]


@primitive
def offer_each(typing: Any, moves: Any, work: Any, walker: Any, turn: Any) -> Any:
    """Do this in compiled code, where numba itself can neither loop over unlike tuples nor call their methods:

        for move in moves:
            if move.applies:
                move.offer(work, walker, turn)

    The loop is unrolled as it is compiled, so each call is direct and may be inlined.
    """
    methods = [types.Dispatcher(move.instance_class.offer) for move in moves]
    signatures = [
        method.get_call_type(typing, (move, work, walker, turn), {})
        for method, move in zip(methods, moves, strict=True)
    ]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for place, move_type in enumerate(moves):
            move = builder.extract_value(values[0], place)
            applies = builder.extract_value(move, move_type.fields.index("applies"))
            with builder.if_then(applies):
                call = context.get_function(methods[place], signatures[place])
                call(builder, [move, *values[1:]])

    return types.void(moves, work, walker, turn), emit
