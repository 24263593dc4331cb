from enum import IntEnum

class Outcome(IntEnum):
    CONVERGED = 0
    STALLED = 1
    IMPOSSIBLE = 2
