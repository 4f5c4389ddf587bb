"""Which compiled programs must not run beside others.

jaxlib shares a large batch of LAPACK calls among XLA's threads, and waits for them on one of those
threads. If programs side by side do so on all of the threads, they wait for ever.
"""

import math
import re
from typing import Any

_SHARED_FROM = 200_000  # operations in a batch, as in jaxlib
_DIRECT = "getrf", "potrf", "trsm"  # these take at most n³ for a matrix
_OTHER_COST, _COMPLEX_COST = 40, 3  # times that, with room to spare

_CALL = re.compile(r'^.*custom_call_target="lapack_([sdcz])([a-z]+).*$', re.MULTILINE)
_BATCH = re.compile(r"\[((?:\d+,)+)(\d+),(\d+)\]")


def waits_for_threads(compiled: Any) -> bool:
    """Whether the program may share out a batch. It then uses several cores by itself."""
    for call in _CALL.finditer(compiled.as_text() or ""):
        cost = 1 if call[2] in _DIRECT else _OTHER_COST
        cost *= _COMPLEX_COST if call[1] in "cz" else 1
        for batch, *sides in _BATCH.findall(call[0]):
            count, (rows, columns) = math.prod(map(int, batch[:-1].split(","))), map(int, sides)
            if count > 1 and cost * count * rows * columns * max(rows, columns) >= _SHARED_FROM:
                return True
    return False
