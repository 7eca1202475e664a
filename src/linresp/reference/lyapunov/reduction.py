"""Sets aside what never relaxes: directions that no observable sees, and conserved totals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.reference.lyapunov.modular import Integers
from linresp.reference.lyapunov.null_space import Basis, null_space
from linresp.reference.lyapunov.sparse import Sparse
from linresp.reference.lyapunov.system import Dynamics, System
from linresp.transforms.starts import written_sum


def _padded(directions: Sparse) -> Sparse:
    """As changes of (x, 1)."""
    return replace(directions, height=directions.height + 1)


def _inclusion(kept: Integers, size: int) -> Sparse:
    """(x, 1) from (y, 1), where x is y in the kept entries and 0 in the others."""
    return Sparse.selection(np.append(kept, size), size + 1).transposed


def _without_unseen(system: System, unseen: Basis) -> System:
    """The motion across a subspace, which must not depend on the position along it."""
    is_lost = system.is_lost | system.functions.depend_on(_padded(unseen.vectors))
    embedding = _inclusion(unseen.others, system.size)
    return replace(system.restricted(unseen.others, unseen.quotient, embedding), is_lost=is_lost)


def _without_totals(system: System, totals: Basis) -> System:
    """With one variable for each total written in terms of the others and the start."""
    size, kept, normals = system.size, totals.others, totals.vectors.transposed
    inclusion = _inclusion(kept, size)
    at_start = normals @ system.start @ Sparse.selection(np.array([len(kept)]), len(kept) + 1)
    remainders = at_start - _padded(totals.vectors).transposed @ inclusion
    embedding = inclusion + remainders.sent(totals.pivots, size + 1)
    return system.restricted(kept, Sparse.selection(kept, size), embedding)


def _idle_entries(system: System) -> Basis:
    """The entries from which no chain of couplings leads to a required function."""
    size, functions = system.size, system.functions
    products = functions.weights.columns[system.is_required[functions.weights.rows]]
    acts = np.zeros((size + 1, size + 1), dtype=bool)
    for part in (system.own, *system.changes.values()):
        acts[part.drift.rows, part.drift.columns] = True
    is_felt = np.zeros(size + 1, dtype=bool)
    for factor in (functions.left, functions.right):
        is_felt[factor.columns[np.isin(factor.rows, products)]] = True
    fresh = is_felt
    while fresh.any():
        fresh = acts[fresh].any(axis=0) & ~is_felt
        is_felt |= fresh
    idle = np.flatnonzero(~is_felt[:size])
    return Basis(Sparse.selection(idle, size).transposed, idle)


def _unseen(system: System, free: Basis) -> Basis:
    """The free directions that no function feels, nor any that a forcing turns them into."""
    felt = system.functions.combined(system.is_required)
    found = free.where_zero(felt.slopes(_padded(free.vectors)))
    while found:
        quotient = found.quotient
        leaks = [quotient @ (part.matrix @ found.vectors) for _, part in system.forced]
        if len(fewer := found.where_zero(Sparse.stacked(leaks, len(found)))) == len(found):
            break
        found = fewer
    return found


def _conserved(totals: Basis, *parts: Dynamics) -> Basis:
    """Those of the totals that none of these drifts and noises changes."""
    changes = [m.transposed @ totals.vectors for part in parts for m in (part.drift, part.noise)]
    return totals.where_zero(Sparse.stacked(changes, len(totals)))


def _refusal(system: System, totals: Basis) -> InputError:
    """Says why these totals, which nothing pulls back, cannot be set aside."""

    def written(basis: Basis) -> str:
        return written_sum(basis.vectors.doubles()[:, 0], list(map(sp.Symbol, system.names)))

    kept = _conserved(totals, system.own)
    for label, part in system.forced if kept else ():
        if not (fewer := _conserved(kept, part)):
            return InputError(
                f"The model conserves {written(kept)}, but forcing {label!r} does not, or changes "
                "what is conserved; make the forcing conserve that total, or write the model "
                "without it."
            )
        kept = fewer
    return InputError(
        f"Nothing pulls {written(totals)} back, so it diffuses or drifts without end, and an "
        "observable depends on it, at least under a forcing. There is no steady state; confine "
        "it, or observe only differences and velocities."
    )


def relaxing_part(system: System) -> System:
    """An equivalent system whose matrix A is regular.

    It takes several rounds where one free direction drives another, as a ring's total momentum
    drives its centre.
    """
    if idle := _idle_entries(system):
        system = _without_unseen(system, idle)
    while free := null_space(system.own.matrix):
        if unseen := _unseen(system, free):
            system = _without_unseen(system, unseen)
            continue
        totals = null_space(system.own.matrix.transposed)
        if not (conserved := _conserved(totals, system.own, *(p for _, p in system.forced))):
            raise _refusal(system, totals)
        system = _without_totals(system, conserved)
    return system
