"""U with σU = F, which every likelihood ratio needs, and the reasons why there may be none.

The system falls into independent blocks. Triangular parts are solved by substitution, small
blocks by determinants, and large constant ones numerically. Gaussian elimination is avoided:
its pivots can vanish where σ is regular.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import choose, compare, nodes
from linresp.expressions.differential import is_guarded
from linresp.inputs.text import listed
from linresp.model.checks import describe_point
from linresp.model.sde import Sde, Vector, map_values
from linresp.properties.domain import Array, Domain
from linresp.properties.vanishing import vanishes, zero_entries
from linresp.properties.zeros import factors, find_zeros, keeps_its_sign, poles, scans

#: A sparse matrix: the entries that are not zero, by row and then by column.
Rows = Mapping[int, Mapping[int, sp.Expr]]
#: The number of terms in the determinants of a block that is solved in closed form.
_MAX_TERMS = 2000
_LARGEST_EXACT_CONSTANT = 4
_RANK_TOLERANCE = 1e-11
#: A term of F is in the range of a constant σ if it misses it by no more than the SVD's rounding.
_RANGE_TOLERANCE = 1e-9
#: The number under which F stands among the columns of σ.
_FORCE = -1
_REMEDY = "use --estimator finite-difference"


def transposed(rows: Rows) -> dict[int, dict[int, sp.Expr]]:
    """The same matrix, by column and then by row."""
    columns: dict[int, dict[int, sp.Expr]] = defaultdict(dict)
    for i, row in rows.items():
        for k, entry in row.items():
            columns[k][i] = entry
    return dict(sorted(columns.items()))


def blocks(rows: Rows) -> Iterator[Rows]:
    """The groups of rows that share no column with the others."""
    columns, unseen = transposed(rows), set(rows)
    for first in filter(unseen.__contains__, rows):
        members = fresh = {first}
        while fresh := {j for i in fresh for k in rows[i] for j in columns.pop(k, ())} - members:
            members |= fresh
        unseen -= members
        yield {i: rows[i] for i in sorted(members)}


def _factors(entry: sp.Expr) -> tuple[sp.Expr, ...]:
    """An entry's factors. SymPy stores 3·(2 + x) as 6 + 3x, which is undone here."""
    if not entry.is_Add:
        return sp.Mul.make_args(entry)
    number, rest = entry.primitive()
    return (-number, -rest) if rest.could_extract_minus_sign() else (number, rest)


def _without_factor(entry: sp.Expr, factor: sp.Expr | None) -> sp.Expr:
    return entry if factor in (None, 1) else sp.Mul(*_factors(entry), 1 / factor)


def _factored(rows: Rows) -> tuple[dict[int, sp.Expr], Rows]:
    """The factor that each row's entries have in common, and the rows without it."""
    common, rest = {}, {}
    for i, row in rows.items():
        shared = set.intersection(*(set(_factors(entry)) for entry in row.values()))
        common[i] = sp.Mul(*(factor for factor in shared if not factor.is_number))
        rest[i] = {k: _without_factor(entry, common[i]) for k, entry in row.items()}
    return common, rest


def balanced(matrix: Array, axis: int) -> tuple[Array, Array]:
    """The matrix with its largest entry along an axis scaled to 1, and the scales."""
    scales = np.abs(matrix).max(axis=axis, keepdims=True)
    scales[scales == 0] = 1
    return matrix / scales, scales


class _NoiseBlock:
    """Solves one block of σU = F."""

    def __init__(self, sde: Sde, rows: Rows, field: Vector, what: str) -> None:
        self.domain, self.names = sde.domain, sde.state_names
        self.rows, self.field, self.what = rows, field, what
        self.members = listed(repr(self.names[i]) for i in rows)
        self.solution: dict[int, sp.Expr] = {}
        #: Everything that was divided by.
        self.divisors: list[sp.Expr] = []
        self._unchecked: list[int] = []

    def solved(self) -> dict[int, sp.Expr]:
        """Solve σU = F for U, and check its divisors and the equations that were not used."""
        try:
            self._solve_blocks(self.rows)
            for i in self._unchecked:
                self._check_residual(i)
            self._check_divisors()
            self._check_start()
        except RecursionError:
            raise self._too_large() from None
        return self.solution

    def _too_large(self) -> InputError:
        return InputError(
            f"the diffusion varies with the state and couples {len(self.rows)} variables "
            f"({self.members}), too many to solve σU = F for {self.what}; {_REMEDY}."
        )

    def _check_residual(self, i: int) -> None:
        # Left unevaluated, so that the residual is judged against the size of its terms.
        terms = (
            sp.Mul(e, self.solution.get(k, 0), evaluate=False) for k, e in self.rows[i].items()
        )
        if not vanishes(self.domain, sp.Add(*terms, -self.field[i], evaluate=False)).is_yes:
            raise _outside_range(self.what, self.members)

    def _check_divisors(self) -> None:
        """Refuse if U is unbounded at a zero of σ. If the zero cancels, take it out of U."""
        domain, solution = self.domain, self.solution
        for divisor in dict.fromkeys(f for whole in self.divisors for f in factors(domain, whole)):
            held = domain.variables(sp.Tuple(divisor, *solution.values()))
            part = domain.restricted(held)
            points = _flat_zeros(part, divisor, solution.values())
            if not points and (zeros := find_zeros(part, divisor)):
                points = [p for entry in solution.values() for p in poles(part, zeros, entry)]
                solution |= map_values(_cancelled, solution)
            if points:
                names = [self.names[i] for i in held]
                place = describe_point(points[0], part.variables(divisor), names)
                fault = "vanishes" if len(self.rows) == 1 else "is singular"
                raise InputError(
                    f"the diffusion {fault} at {place} while {self.what} does not vanish with it, "
                    f"so the likelihood ratio's weight is unbounded; {_REMEDY}."
                )

    def _check_start(self) -> None:
        domain = self.domain
        for entry in self.solution.values():
            for point in domain.starts.T[~domain.is_finite(entry, domain.starts)]:
                place = describe_point(point, domain.variables(entry), self.names)
                raise InputError(
                    f"{self.what} cannot be divided by the diffusion at the starting point "
                    f"{place}; set 'initial' to a point where the diffusion is not zero."
                )

    def _remainder(self, i: int, factor: sp.Expr | None = None) -> sp.Expr:
        """The forcing's entry i, less what the solved columns contribute, and without a factor."""
        known = [e * self.solution[k] for k, e in self.rows[i].items() if k in self.solution]
        return _without_factor(self.field[i] - sp.Add(*known), factor)

    def _substitute(self, i: int, k: int) -> None:
        self.divisors.append(self.rows[i][k])
        self.solution[k] = self._remainder(i) / self.rows[i][k]

    def _is_constant(self, rows: Rows) -> bool:
        return not any(self.domain.holds_state(e) for row in rows.values() for e in row.values())

    def _solve_blocks(self, rows: Rows) -> None:
        """Solve each independent part. A row without unknowns is left to be checked."""
        for block in blocks(rows):
            if any(block.values()):
                self._solve(block)
            else:
                self._unchecked += block

    def _solve(self, rows: Rows) -> None:
        height, width = len(rows), len(transposed(rows))
        is_small = max(height, width) <= _LARGEST_EXACT_CONSTANT or min(height, width) == 1
        if not is_small and self._solve_scaled_constant(rows):
            return
        # In an oblong block other entries can stand in where a pivot vanishes.
        if self._peel(rows, any_pivot=height == width):
            return
        rank = self._rank(rows)
        if math.comb(height, rank) * math.comb(width, rank) * math.factorial(rank) <= _MAX_TERMS:
            self._solve_by_minors(rows, rank)
        elif not self._peel(rows, any_pivot=True):
            raise self._too_large()

    def _peel(self, rows: Rows, any_pivot: bool) -> bool:
        """Solve by substitution the rows with one unknown, and the unknowns in one row.

        Without `any_pivot`, it takes only the rows whose one entry is constant.
        """
        rest = {i: dict(row) for i, row in rows.items()}
        postponed = []
        while True:
            pivots = [(i, *row) for i, row in rest.items() if len(row) == 1]
            by_row = bool(pivots)
            if any_pivot and not by_row:
                pivots = [(*held, k) for k, held in transposed(rest).items() if len(held) == 1]
            constant = [(i, k) for i, k in pivots if not self.domain.holds_state(rest[i][k])]
            if not (constant or (any_pivot and pivots)):
                break
            i, k = (constant or pivots)[0]
            del rest[i]
            if by_row:
                self._substitute(i, k)
                for row in rest.values():
                    row.pop(k, None)
            else:
                postponed.append((i, k))
        if len(rest) == len(rows):
            return False
        self._solve_blocks(rest)
        for i, k in reversed(postponed):
            self._substitute(i, k)
        return True

    def _values(self, rows: Rows, points: Array) -> Array:
        """The block at each point, with shape (points, rows, columns)."""
        place = {k: column for column, k in enumerate(transposed(rows))}
        matrices = np.zeros((points.shape[1], len(rows), len(place)))
        for line, row in enumerate(rows.values()):
            for k, entry in row.items():
                value = float(entry) if entry.is_Number else self.domain.value(entry, points)
                matrices[:, line, place[k]] = value
        return matrices

    def _rank(self, rows: Rows) -> int:
        """The rank at a typical point. If it is higher elsewhere, the residual shows it."""
        matrices = self._values(rows, self.domain.probes[:, : 1 if self._is_constant(rows) else 42])
        matrices = balanced(balanced(np.nan_to_num(matrices), 2)[0], 1)[0]
        return int(np.linalg.matrix_rank(matrices, rtol=_RANK_TOLERANCE).max())

    def _solve_by_minors(self, rows: Rows, rank: int) -> None:
        """The shortest U: the mean of Cramer's solutions, weighted by the squared minors."""
        choices = itertools.product(
            itertools.combinations(rows, rank), itertools.combinations(transposed(rows), rank)
        )
        common: dict[int, sp.Expr] = {}
        if rank < len(rows):
            self._unchecked += rows
        else:
            common, rows = _factored(rows)
        self.divisors += common.values()
        system = {i: {**rows[i], _FORCE: self._remainder(i, common.get(i))} for i in rows}

        @functools.cache
        def minor(lines: tuple[int, ...], columns: tuple[int, ...]) -> sp.Expr:
            if not lines:
                return sp.S.One
            terms = (
                (-1) ** n * system[lines[0]][k] * minor(lines[1:], columns[:n] + columns[n + 1 :])
                for n, k in enumerate(columns)
                if k in system[lines[0]]
            )
            return sp.Add(*terms)

        regular = [choice for choice in choices if not vanishes(self.domain, minor(*choice)).is_yes]
        numerators, denominator = defaultdict(list), []
        for lines, columns in regular:
            weight = minor(lines, columns) if len(regular) > 1 else sp.S.One
            denominator.append(weight * minor(lines, columns))
            for k in columns:
                replaced = tuple(_FORCE if other == k else other for other in columns)
                numerators[k].append(weight * minor(lines, replaced))
        self.divisors.append(sp.Add(*denominator))
        self.solution |= {k: sp.Add(*terms) / self.divisors[-1] for k, terms in numerators.items()}

    def _solve_scaled_constant(self, rows: Rows) -> bool:
        """Solve a block that is constant, apart from a factor in each row or in each column."""
        (left, matrix), right = _factored(rows), dict[int, sp.Expr]()
        if not self._is_constant(matrix):
            right, columns = _factored(transposed(rows))
            left, matrix = {}, transposed(columns)
        if not self._is_constant(matrix):
            return False
        field = [self._remainder(i, left.get(i)) for i in rows]
        for k, entry in zip(transposed(rows), self._solve_constant(matrix, field), strict=True):
            self.solution[k] = _without_factor(entry, right.get(k))
        self.divisors += [*left.values(), *right.values()]
        return True

    def _solve_constant(self, rows: Rows, field: list[sp.Expr]) -> list[sp.Expr]:
        """The shortest U, by a numerical pseudo-inverse."""
        rank = self._rank(rows)
        matrix, row_scales = balanced(self._values(rows, self.domain.probes[:, :1])[0], 1)
        # Scaling the columns would change which U is shortest, if there is a choice.
        matrix, column_scales = balanced(matrix, 0) if rank == matrix.shape[1] else (matrix, 1.0)
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        left, singular, right = left[:, :rank], singular[:rank], right[:rank]
        # Like terms are collected here: SymPy would take seconds over a dense block.
        parts = [entry.as_coefficients_dict() for entry in field]
        terms = dict.fromkeys(itertools.chain(*parts))
        given = np.array([[float(part[term]) for term in terms] for part in parts]) / row_scales
        outside = np.abs(given - left @ (left.T @ given)).max(axis=0)
        if rank < len(rows) and np.any(outside > _RANGE_TOLERANCE * np.abs(given).max(axis=0)):
            # Terms that lie outside the range one by one may still cancel.
            self._unchecked += rows
        result = (right.T / singular) @ (left.T @ given)
        result[np.abs(result) < 1e-15 * np.abs(result).max(axis=0)] = 0
        return [
            sp.Add(*(sp.Float(c) * term for c, term in zip(line, terms, strict=True) if c))
            for line in (result.T / column_scales).T
        ]


def _cancelled(expression: sp.Expr) -> sp.Expr:
    """Cancel a ratio such as (x + x²)/x, so that it has a value at 0, unless it is large."""
    parts = list(nodes(expression))
    degree = sp.prod(abs(n.exp.p) for n in parts if n.is_Pow and n.exp.is_Rational)
    if len(parts) > 60 or degree > 200 or is_guarded(expression):
        return expression
    # Functions and roots are hidden, so that SymPy expands nothing inside them.
    hidden = {n: sp.Dummy() for n in parts if n.is_Function or (n.is_Pow and not n.exp.is_Integer)}
    ratio = sp.cancel(expression.xreplace(hidden))
    result = ratio.xreplace({dummy: node for node, dummy in hidden.items()})
    return min(expression, result, key=lambda e: sp.count_ops(sp.denom(e)) + (sp.denom(e) != 1))


def _flat_zeros(domain: Domain, divisor: sp.Expr, solution: Iterable[sp.Expr]) -> list[Array]:
    """Points where a divisor such as max(x, 0) is zero and U has no value, the nearest first."""
    for origins, direction, steps in scans(domain, divisor) if is_guarded(divisor) else ():
        points = (origins[..., None] + direction[:, None, None] * steps).reshape(len(origins), -1)
        is_zero = domain.value(divisor, points) == 0
        points = points[:, 1:][:, is_zero[1:] & is_zero[:-1]]
        points = points[:, domain.defined(points)]
        for entry in solution:
            if wrong := list(points.T[~domain.is_finite(entry, points)]):
                return sorted(wrong, key=lambda point: np.abs(point - domain.centre).sum())
    return []


def _outside_range(what: str, members: str) -> InputError:
    return InputError(
        f"{what} is outside the range of the diffusion: it pushes {members} in a direction "
        f"that has no noise, so there is no likelihood ratio; {_REMEDY}."
    )


def _divided(sde: Sde, i: int, force: sp.Expr, what: str) -> sp.Expr:
    """Divide F by σ for an array, entry by entry, with 0 where both vanish."""
    domain, sigma = sde.domain, sde.noise_rows[i].get(i, sp.S.Zero)
    silent = zero_entries(domain, sigma)
    if (pushed := silent & ~zero_entries(domain, force)).any():
        raise _outside_range(what, repr(sde.state_names[sde.rows[i][pushed.argmax()]]))
    ratio = force / sigma
    divisors = {n.base for n in nodes(ratio) if n.is_Pow and n.exp.is_negative}
    for divisor in divisors.intersection(nodes(sigma)):
        if domain.holds_state(divisor) and not keeps_its_sign(domain, divisor, silent):
            raise InputError(
                f"the diffusion may vanish where {what} does not, so the likelihood ratio's "
                f"weight may be unbounded; {_REMEDY}."
            )
    is_noisy = compare(sigma, "!=", sp.S.Zero)
    return force * choose(is_noisy, 1 / sigma, sp.S.Zero) if silent.any() else ratio


def solve(sde: Sde, field: Vector, what: str) -> dict[int, sp.Expr]:
    """The entries of U that are not zero. `what` names F in a refusal."""
    domain = sde.domain
    if sde.has_arrays:
        # σ is diagonal, and its zeros cannot be searched for among so many variables.
        pushed = (i for i, force in enumerate(field) if not vanishes(domain, force).is_yes)
        return {i: _divided(sde, i, field[i], what) for i in pushed}
    # An entry that is zero for these values of the parameters cannot be divided by.
    sigma = {
        i: {k: entry for k, entry in row.items() if not vanishes(domain, entry).is_yes}
        for i, row in enumerate(sde.noise_rows)
    }
    solution: dict[int, sp.Expr] = {}
    for block in blocks(sigma):
        if any(field[i] != 0 for i in block):
            solution |= _NoiseBlock(sde, block, field, what).solved()
    return solution
