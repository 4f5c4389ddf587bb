"""The answers so far to one step of an algorithm that evaluates wherever it likes.

A step is pure. So it can be run on the answers that are known, note the first question that has
none, and be run again once that is answered. No program then waits for a black box.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ANSWERS_PER_ROW = 16  # a tape holds so many times the rows of its largest question


class TooManyRows(Exception):
    """A step asks about more points at once than the tape's question can hold."""


class Question(NamedTuple):
    """The first `rows` of x and `wanted`, as a black box's `Host` takes them."""

    rows: Array
    kind: Array
    level: Array
    x: Array
    wanted: Array


class Tape(NamedTuple):
    """The first `filled` rows of `answers` are known, and the step has read `cursor` of them."""

    answers: Array
    filled: Array
    cursor: Array
    question: Question

    @classmethod
    def of(cls, answers: Array, filled: Array, dim: int) -> "Tape":
        zero, x = jnp.int32(0), jnp.zeros((len(answers) // ANSWERS_PER_ROW, dim), answers.dtype)
        return cls(answers, filled, zero, Question(zero, zero, x[0, 0], x, x[:, 0] > 0))

    def read(self, kind: int, x: Array, wanted: Array, level: Array) -> tuple["Tape", Array]:
        """The next answer; or zeros, which say that no row was reached, if it is not known."""
        count, old = len(x), self.question
        if count > len(old.x):
            raise TooManyRows
        asks, known = wanted.any(), self.cursor + count <= self.filled

        def noted() -> Question:
            rows = (
                lax.dynamic_update_slice_in_dim(whole, part, 0, 0)
                for whole, part in ((old.x, x), (old.wanted, wanted))
            )
            return Question(np.int32(count), np.int32(kind), level, *rows)  # type: ignore[arg-type]

        question = lax.cond(asks & ~known & (old.rows == 0), noted, lambda: old)
        answer = lax.dynamic_slice_in_dim(self.answers, self.cursor, count)
        cursor = self.cursor + jnp.where(asks, np.int32(count), 0)
        return self._replace(cursor=cursor, question=question), jnp.where(asks & known, answer, 0)
