"""What the JAX code and the C++ kernel share: constants, statuses, operands and instructions.

Each is written here, once. `make headers` generates kernel/core/generated from them.
"""

import hashlib

from unrolled_qp.definitions import constants, operands
from unrolled_qp.definitions.instructions import Operation, Place
from unrolled_qp.definitions.statuses import Stage, Status


def digest() -> str:
    """Of all the definitions. The kernel carries it too, so a stale build is never loaded."""
    values = {name: value for name, value in vars(constants).items() if name.isupper()}
    enumerations = [list(kind) for kind in (Status, Stage, Operation, Place)]
    everything = values, enumerations, operands.CALLS, operands.SQP
    return hashlib.sha256(repr(everything).encode()).hexdigest()
