"""A place for each buffer, in one block of memory.

The two sides of a copy get the same place if neither is written while the other is still needed,
as registers do in Chaitin's coalescing (1982). That makes loops, branches and updates work in
place. A set of buffers is an integer here, with a bit for each.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from jcde.backend.native.arrays import Buffer, Formula, Load, leaves
from jcde.backend.native.statements import Ask, Branch, Copy, Kernel, Loop, walk

HEADER = 64  # bytes; they begin with the number of the request that the function waits at
WIDEST_VECTOR = 128  # bytes; a buffer's place holds whole vectors, and the block has one to spare


def _bits(buffers: Iterable[Buffer]) -> int:
    bits = 0
    for buffer in buffers:
        bits |= 1 << buffer.number
    return bits


def _loads(*formulas: Formula | None) -> list[Load]:
    return [leaf for formula in formulas for leaf in leaves(formula) if isinstance(leaf, Load)]


def _read_by(formula: Formula) -> list[Buffer]:
    return [load.buffer for load in _loads(formula)]


class _Conflicts:
    """For each buffer, those that must keep their content while it is written."""

    def __init__(self, count: int) -> None:
        self.of = [0] * count
        self._read_in: dict[Loop, int] = {}

    def live_before(self, statements: list, live: int, notes: bool = True) -> int:
        for statement in reversed(statements):
            if isinstance(statement, Branch):
                cases = [self.live_before(case, live, notes) for case in statement.cases]
                live = _bits(_read_by(statement.selector))
                for case in cases:
                    live |= case
            elif isinstance(statement, Loop):
                if statement not in self._read_in:
                    self._read_in[statement] = self._turn(statement, 0, notes=False)
                live |= self._read_in[statement]
                if notes:
                    self._turn(statement, live, notes)
            else:
                live = self._write(statement, live, notes)
        return live

    def _turn(self, loop: Loop, live: int, notes: bool) -> int:
        live |= self.live_before(loop.body, live, notes) | _bits(_read_by(loop.condition))
        return self.live_before(loop.test, live, notes)

    def _write(self, statement: Any, live: int, notes: bool) -> int:
        if isinstance(statement, Copy):
            written, read = [statement.target], 1 << statement.source.number
            kept = live & ~read
        elif isinstance(statement, Ask):
            written, read = statement.results, _bits(statement.operands)
            kept = live | read | _bits(written)
        else:
            target, loads = statement.target, _loads(statement.source, statement.target.shift)
            written, read = [target.buffer], _bits(load.buffer for load in loads)
            read |= statement.updates << target.buffer.number
            kept = live | _bits(load.buffer for load in loads if not _is_in_step(statement, load))
        for buffer in written if notes else ():
            self.of[buffer.number] |= kept
        return live & ~_bits(written) | read


def _is_in_step(kernel: Kernel, load: Load) -> bool:
    """Whether each element is read only for the result that may take its place."""
    target = kernel.target
    is_plain = kernel.combine is None and load.shift is None and target.shift is None
    return is_plain and (load.dtype.itemsize, *load[1:3]) == (target.dtype.itemsize, *target[1:3])


def _coalesced(statements: list, buffers: list[Buffer], conflicts: list[int]) -> list[int]:
    """For each buffer, the number of the one whose place it shares."""
    leaders, members = list(range(len(buffers))), [1 << buffer.number for buffer in buffers]

    def leader(number: int) -> int:
        while leaders[number] != number:
            leaders[number] = number = leaders[leaders[number]]
        return number

    copies = [each for each in walk(statements) if isinstance(each, Copy)]
    passed_on = {copy.target for copy in copies}
    # What only passes through comes first. What was just computed has cost as much as its copy.
    for target, source in sorted(
        copies, key=lambda c: (c.source not in passed_on, c.source.number)
    ):
        a, b = leader(target.number), leader(source.number)
        if source.data is None and not (conflicts[a] & members[b] or conflicts[b] & members[a]):
            leaders[a] = b
            members[b] |= members[a]
            conflicts[b] |= conflicts[a]
    return list(map(leader, range(len(buffers))))


class _Lifetimes:
    """The first and the last statement that needs each place."""

    def __init__(self, leaders: list[int]) -> None:
        self.first: dict[int, int] = {}
        self.last: dict[int, int] = {}
        self._leaders, self._clock = leaders, itertools.count()

    def touch(self, buffers: Iterable[Buffer]) -> None:
        now = next(self._clock)
        for buffer in buffers:
            self.first.setdefault(self._leaders[buffer.number], now)
            self.last[self._leaders[buffer.number]] = now

    def visit(self, statements: list) -> None:
        for statement in statements:
            if isinstance(statement, Copy):
                self.touch(statement)
            elif isinstance(statement, Ask):
                self.touch(statement.operands + statement.results)
            elif isinstance(statement, Kernel):
                self.touch(load.buffer for load in _loads(statement.target, statement.source))
            elif isinstance(statement, Branch):
                self.touch(_read_by(statement.selector))
                self.visit(list(itertools.chain(*statement.cases)))
            else:
                start = next(self._clock)
                self.visit(statement.test)
                self.touch(_read_by(statement.condition))
                self.visit(statement.body)
                end = next(self._clock)  # what comes from outside is needed in every turn
                self.last |= {n: end for n, at in self.last.items() if at > start > self.first[n]}


def placed(
    statements: list, buffers: list[Buffer], inputs: Sequence[Buffer], outputs: Sequence[Buffer]
) -> tuple[dict[Buffer, int], int]:
    """The offset of each buffer that is no constant, and the size of the block."""
    conflicts = _Conflicts(len(buffers))
    conflicts.live_before([Ask(None, [], list(inputs)), *statements], _bits(outputs))
    leaders = _coalesced(statements, buffers, conflicts.of)
    lifetimes = _Lifetimes(leaders)
    lifetimes.touch(inputs)
    lifetimes.visit(statements)
    lifetimes.touch(outputs)

    offsets, end = dict[int, int](), HEADER
    taken: dict[int, list[tuple[int, int]]] = collections.defaultdict(
        list
    )  # by size: until, offset
    for number, first in lifetimes.first.items():
        if buffers[number].data is not None:
            continue
        size = buffers[number].size
        alignment = min(1 << max(size - 1, 0).bit_length(), WIDEST_VECTOR)
        size = -(-size // alignment) * alignment
        if taken[size] and taken[size][0][0] < first:
            offsets[number] = heapq.heappop(taken[size])[1]
        else:
            offsets[number] = -(-end // alignment) * alignment
            end = offsets[number] + size
        heapq.heappush(taken[size], (lifetimes.last[number], offsets[number]))
    pairs = zip(buffers, leaders, strict=True)
    return {
        buffer: offsets[number] for buffer, number in pairs if number in offsets
    }, end + WIDEST_VECTOR
