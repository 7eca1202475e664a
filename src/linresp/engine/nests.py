"""Turns the arrays and sums in some expressions into a row of loop nests.

Each array that is read by place is computed once and stored. Loops over the same range share one
nest where their order allows, and so share whatever they have in common.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

import sympy as sp

from linresp.expressions.algebra import nodes, rebuilt
from linresp.expressions.arrays import At, Loops, Place, Shape, Total, shape_of, whole
from linresp.expressions.entrywise import leaves, with_leaves
from linresp.expressions.numeric import count_trips
from linresp.expressions.sharing import shared_calls


@dataclass(frozen=True, eq=False)
class Job:
    """The terms that make up `result`. With `assigns`, each entry gets exactly one."""

    result: sp.Basic
    shape: Shape
    loops: Loops
    targets: tuple[tuple[Place, sp.Expr], ...]
    assigns: bool


class Planner:
    """`given` holds the arrays and sums that are at hand, and `varies` tells constants apart."""

    def __init__(self, given: Collection[sp.Expr], varies: Callable[[sp.Basic], bool]) -> None:
        self._given, self._varies = given, varies
        self._jobs: dict[sp.Basic, Job] = {}
        self._needs: dict[sp.Basic, set[sp.Basic]] = {}
        self._stored: set[sp.Basic] = set()

    def nests(
        self, scalars: Iterable[sp.Expr], arrays: dict[sp.Basic, tuple[sp.Expr, Shape]]
    ) -> Iterator[list[Job]]:
        """All that the scalars need, and each of the arrays under its key."""
        scalars = list(scalars)
        parts = nodes(*scalars, *(values for values, _ in arrays.values()))
        totals = [node for node in parts if isinstance(node, Total)]
        for total in totals:
            entries = (n for _, t in total.targets for n in leaves(t) if isinstance(n, At))
            self._stored |= {n.array for n in entries if not _is_whole(n, total.loops)}
        self._shared = shared_calls(t for t in totals if t not in self._given and self._varies(t))
        self._stored |= arrays.keys()
        for key, (values, shape) in arrays.items():
            self._add(key, values, shape)
        self._require(*scalars)
        return self._ordered()

    def _entry(self, values: sp.Expr, place: Place, is_root: bool = False) -> sp.Expr:
        if not shape_of(values):
            return values
        is_stored = values in self._stored and not is_root
        if is_stored or values.is_Symbol or isinstance(values, Total):
            return At(values, *place)
        if isinstance(values, sp.Expr) and not self._varies(values):
            return At(values, *place)
        return rebuilt(values, tuple(self._entry(part, place) for part in values.args))

    def _add(self, key: sp.Basic, values: sp.Expr, shape: Shape) -> None:
        if key in self._jobs:
            return
        if isinstance(values, Total) and key == values:
            loops = values.loops

            def inlined(leaf: sp.Expr) -> sp.Expr:
                return self._entry(leaf.array, leaf.place) if _is_whole(leaf, loops) else leaf

            terms = ((place, self._shared(values, term)) for place, term in values.targets)
            targets = tuple((place, with_leaves(term, inlined)) for place, term in terms)
        else:
            loops, place = whole(shape)
            targets = ((place, self._entry(values, place, key == values)),)
        assigns = bool(shape) and [(loops, place) for place, _ in targets] == [whole(shape)]
        self._needs[key] = self._require(*(term for _, term in targets))
        self._jobs[key] = Job(key, shape, loops, targets, assigns)

    def _require(self, *terms: sp.Expr) -> set[sp.Basic]:
        sources = (leaf.array if isinstance(leaf, At) else leaf for leaf in leaves(*terms))
        needs = [s for s in sources if s.args and s not in self._given and self._varies(s)]
        for source in needs:
            self._add(source, source, shape_of(source))
        return set(needs)

    def _ordered(self) -> Iterator[list[Job]]:
        pending = dict(self._jobs)
        while pending:
            ready, waiting = defaultdict(list), set()
            for key, job in pending.items():
                if self._needs[key].isdisjoint(pending):
                    ready[job.loops].append(job)
                else:
                    waiting.add(job.loops)
            # A nest waits for company as long as there is something cheaper to do.
            nest = ready[min(ready, key=lambda loops: (loops in waiting, count_trips(loops)))]
            for job in nest:
                del pending[job.result]
            yield nest


def _is_whole(leaf: sp.Expr, loops: Loops) -> bool:
    """Whether the loops read each entry once, so that it need not be stored for them."""
    return isinstance(leaf, At) and (loops, leaf.place) == whole(shape_of(leaf.array))
