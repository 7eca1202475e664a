"""The BAOAB splitting (Leimkuhler and Matthews) for underdamped Langevin dynamics, and its score.

The forcing acts inside the exact Ornstein–Uhlenbeck step, so the score gives the exact derivative
of a second-order scheme's averages. It takes no derivative of any coefficient.

The rescaled form (Sivak, Chodera and Crooks, 2014) shortens the kicks and drifts so that free
diffusion is exact. Positions then stay accurate when γh is large, although momenta do not.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import choose, compare, symbols_in
from linresp.expressions.arrays import dot, shape_of
from linresp.expressions.differential import substitution
from linresp.expressions.numeric import evaluate
from linresp.methods.calculus import entrywise_slope
from linresp.methods.euler import girsanov_field
from linresp.methods.reflection import reflected
from linresp.methods.step import STEP, Field, Scheme, Weight, normals
from linresp.model import Model

_State = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class _Particle:
    """dq = p/m dt, dp = (force(q) − γp) dt + σ dW, with the variables given by index."""

    position: int
    momentum: int
    inverse_mass: sp.Expr
    force: sp.Expr
    friction: sp.Expr
    amplitude: sp.Expr
    noise: sp.Symbol
    rescaled: bool
    is_damped: bool

    def where_damped(self, value: sp.Expr, otherwise: int) -> sp.Expr:
        """A formula that divides by γ, with its value for γ = 0."""
        if self.is_damped:
            return value
        return choose(compare(self.friction, ">", sp.S.Zero), value, sp.Integer(otherwise))

    @property
    def damping(self) -> sp.Expr:
        return sp.exp(-self.friction * STEP)

    @property
    def pace(self) -> sp.Expr:
        """The factor on h in the kicks and the drifts."""
        half = self.friction * STEP / 2
        return self.where_damped(sp.sqrt(sp.tanh(half) / half), 1) if self.rescaled else sp.S.One

    @property
    def kick(self) -> sp.Expr:
        return self.amplitude * self.where_damped(
            sp.sqrt((1 - self.damping**2) / (2 * self.friction)), 0
        )


def _refusal(reason: str) -> InputError:
    return InputError(
        "The baoab scheme needs dq = p/m dt and dp = (f(q) − γp) dt + σ dW with constant m, γ > 0 "
        f"and σ, but {reason}; use --scheme taylor2."
    )


def _momentum_of(model: Model, i: int) -> tuple[int, sp.Expr] | None:
    """The variable p, and 1/m, if this one has no noise and the drift p/m."""
    held = symbols_in(model.drift[i]) & model.index.keys()
    if model.noise_rows[i] or len(held) != 1 or model.state[i] in held:
        return None
    (p,) = held
    slope = entrywise_slope(model.drift[i], p)
    if slope is None or model.depends_on_state(slope) or shape_of(p) != model.shapes[i]:
        return None
    return (model.index[p], slope) if substitution({p: sp.S.Zero})(model.drift[i]) == 0 else None


def _pairs(model: Model) -> dict[int, tuple[int, sp.Expr]]:
    """The momentum and 1/m of each position."""
    pairs: dict[int, tuple[int, sp.Expr]] = {}
    taken: set[int] = set()
    for i in model.index.values():
        if i not in taken and (pair := _momentum_of(model, i)) and pair[0] not in taken:
            pairs[i] = pair
            taken |= {i, pair[0]}
    for i, name in enumerate(model.family_names):
        if i not in taken and not model.noise_rows[i]:
            raise _refusal(f"the drift of {name} is not a multiple of one momentum of its own")
    if len(taken) < len(model.state):
        noisy = sum(map(bool, model.noise_rows))
        raise _refusal(
            f"{len(model.state) - noisy} variables are without noise and {noisy} with it"
        )
    return pairs


def _particles(model: Model, rescaled: bool) -> list[_Particle]:
    """Recognise the Langevin structure, in whatever order the variables come."""
    model.require_diagonal_noise("the baoab scheme", "--scheme heun or --scheme euler")
    names, pairs, noises = model.family_names, _pairs(model), normals(model)
    momenta = {model.state[j] for j, _ in pairs.values()}
    particles: list[_Particle] = []
    for i, (j, inverse_mass) in pairs.items():
        slope = entrywise_slope(model.drift[j], model.state[j])
        force = substitution({model.state[j]: sp.S.Zero})(model.drift[j])
        if slope is None or model.depends_on_state(slope) or symbols_in(force) & momenta:
            raise _refusal(
                f"the drift of {names[j]} is not a force of the positions less γ times it"
            )
        (k, amplitude), *others = model.noise_rows[j].items() or [(None, sp.S.Zero)]
        if others or model.depends_on_state(amplitude):
            raise _refusal(f"the noise on {names[j]} is not one constant term")
        # Inside a chain between baths a momentum has neither, and the step is Verlet's.
        rates, sizes = (evaluate([e], model.parameter_values) for e in (-slope, amplitude))
        if not np.all((rates > 0) | ((rates == 0) & (sizes == 0))) or model.is_periodic(j):
            raise _refusal(f"{names[j]} has no friction, or is periodic")
        noise = sp.S.Zero if k is None else noises[k]
        if k is not None and any(noise == other.noise for other in particles):
            raise _refusal(f"{names[j]} or its noise is shared between positions")
        parts = (inverse_mass, force, -slope, amplitude, noise, rescaled, bool(rates.all()))
        particles.append(_Particle(i, j, *parts))
    return particles


def langevin_forces(model: Model) -> list[tuple[int, int, sp.Expr]]:
    """The index of each position and of its momentum, and its force. It refuses as BAOAB does."""
    return [(p.position, p.momentum, p.force) for p in _particles(model, rescaled=False)]


def _drifted(model: Model, particles: list[_Particle], state: _State) -> _State:
    """The state after A. The positions meet their walls at once, since a force may end there."""
    moved = dict(state)
    for particle in particles:
        q, p = model.state[particle.position], model.state[particle.momentum]
        moved[q] += STEP / 2 * particle.pace * particle.inverse_mass * state[p]
    return reflected(model, moved, [p.position for p in particles if p.position in model.walls])


def _kicked(model: Model, particles: list[_Particle], state: _State) -> _State:
    """The state after B."""
    moved, at_state = dict(state), substitution(state)
    for particle in particles:
        moved[model.state[particle.momentum]] += STEP / 2 * particle.pace * at_state(particle.force)
    return moved


def _first_half(model: Model, particles: list[_Particle]) -> _State:
    """The state after B and A."""
    return _drifted(model, particles, _kicked(model, particles, {x: x for x in model.state}))


def _advance(model: Model, rescaled: bool = False) -> Field:
    particles = _particles(model, rescaled)
    state = _first_half(model, particles)
    for particle in particles:
        p = model.state[particle.momentum]
        state[p] = particle.damping * state[p] + particle.kick * particle.noise
    return tuple(_kicked(model, particles, _drifted(model, particles, state)).values())


def score_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """Σ (1 − α) F(q)·G / (γc), with α = e^{−γh} and F taken at the mid-step positions."""
    particles = _particles(model, scheme.name == RESCALED_BAOAB.name)
    field = model.forcings[forcing]
    girsanov_field(model, forcing)
    momenta = [model.state[particle.momentum] for particle in particles]
    if any(component.has(*momenta) for component in field):
        raise _refusal(f"forcing {forcing!r} depends on a momentum")
    at_half = substitution(_first_half(model, particles))
    terms = []
    for p in particles:
        if field[p.momentum] != 0 and p.noise != 0:
            factor = (1 - p.damping) / (p.friction * p.kick * p.pace)
            noise = p.where_damped(factor, 0) * p.noise
            terms.append(dot(at_half(field[p.momentum]), noise, shape_of(p.noise)))
    return Weight(sp.Add(*terms))


def _explicit_drift(model: Model) -> Field:
    """What the rescaled step takes explicitly: all but the friction, slowed by the pace."""
    drift = list(model.drift)
    for particle in _particles(model, rescaled=True):
        drift[particle.position] *= particle.pace
        drift[particle.momentum] = particle.pace * particle.force
    return tuple(drift)


BAOAB = Scheme("baoab", 2, _advance, ("score",), takes_arrays=True, bounces=True, is_symmetric=True)
RESCALED_BAOAB = Scheme(
    "baoab-rescaled",
    2,
    functools.partial(_advance, rescaled=True),
    ("score",),
    explicit_drift=_explicit_drift,
    takes_arrays=True,
    bounces=True,
)
