"""Programs that run on blocks of events: the order of their instructions, and their registers."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .programs import INSTRUCTIONS, needed
from .steps import Steps

# In the order of `BlockOperation` in src_cython/events/blocks.pxi.
_ON_BLOCKS = "sin+cos log_head+log_rest exp_of_product store sum lowest largest at_largest"
BLOCK_INSTRUCTIONS = INSTRUCTIONS | {name: code for code, name in enumerate(_ON_BLOCKS.split(), 100)}
# Results that one instruction gives together.
_PAIRS = {name: pair for pair in (("sin", "cos"), ("log_head", "log_rest")) for name in pair}


class Output(NamedTuple):
    """An instruction, from "store" on in `BLOCK_INSTRUCTIONS`, that takes steps to a row of the result."""

    operation: str
    row: int
    arguments: tuple[int, ...]


def inputs_of(steps: Steps, outputs: Sequence[Output], given: Container[int]) -> list[int]:
    """Return those of the places `given` among `steps` that `outputs` need."""
    results = [place for output in outputs for place in output.arguments]
    used = {*results, *(i for place in needed(steps, results, given) for i in steps[place].arguments)}
    return sorted(place for place in used if place in given)


def schedule(steps: Steps, outputs: Sequence[Output], inputs: Sequence[int]) -> NDArray[np.int32]:
    """Write the code of an `EventProgram`.

    Parameters
    ----------
    steps
        Those of a `Lowering`.
    outputs
        What the program gives. Each is written as soon as its steps are, so that few registers are in use.
    inputs
        The places whose values are given, in the order of their registers.

    Returns
    -------
    numpy.ndarray
        One row for each instruction: the operation, its target and three operands.
    """
    given = {place: register for register, place in enumerate(inputs)}
    wanted = needed(steps, [place for output in outputs for place in output.arguments], given)
    places = {steps[place][:2]: place for place in wanted}
    # An instruction has an operation, the places that it gives or its row, and the places that it takes.
    instructions: list[tuple[str, list[int], int, tuple[int, ...]]] = []
    done = set(inputs)
    for output in outputs:
        for place in needed(steps, output.arguments, done):
            if place not in done:
                operation, arguments, _ = steps[place]
                together = _PAIRS.get(operation, (operation,))
                results = [places.get((name, arguments), -1) for name in together]
                instructions.append(("+".join(together), results, 0, arguments))
                done.update(results)
        instructions.append((output.operation, [], output.row, output.arguments))

    last_use = {place: at for at, (*_, arguments) in enumerate(instructions) for place in arguments}
    registers, size = dict(given), len(given)
    free: list[int] = []
    code = []
    for at, (operation, results, row, arguments) in enumerate(instructions):
        for place in results:
            registers[place], size = (free.pop(), size) if free else (size, size + 1)
        operands = [registers[place] for place in (arguments * 3)[:3]]
        if len(results) == 2:
            operands[1] = registers[results[1]]
        code.append([BLOCK_INSTRUCTIONS[operation], registers[results[0]] if results else row, *operands])
        spent = (place for place in dict.fromkeys((*arguments, *results)) if last_use.get(place, at) == at)
        free += (registers[place] for place in spent if place not in given)
    return np.array(code, np.int32).reshape(-1, 5)
