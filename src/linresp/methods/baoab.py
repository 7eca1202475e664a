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
from linresp.inputs.text import listed
from linresp.methods.calculus import by_symbol, entrywise_slope
from linresp.methods.euler import girsanov_field
from linresp.methods.reflection import reflected
from linresp.methods.step import STEP, Field, Scheme, Weight, normals
from linresp.model import Model

_State = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class _Particle:
    """A position and its momentum: dq = p/m dt and dp = (force(q) − γp) dt + σ dW.

    The Ornstein–Uhlenbeck step is p ← damping·p + kick·noise, and a unit force inside it has the
    score `score`·noise. `pace` is the factor on h in the other steps.
    """

    q: sp.Symbol
    p: sp.Symbol
    inverse_mass: sp.Expr
    force: sp.Expr
    noise: sp.Expr
    damping: sp.Expr
    kick: sp.Expr
    pace: sp.Expr
    score: sp.Expr


def _thermostat(friction: sp.Expr, amplitude: sp.Expr, rescaled: bool, is_damped: bool) -> Field:
    """A particle's damping, kick, pace and score. Unless it `is_damped`, γ is 0 in some entries."""
    has_friction = sp.S.One if is_damped else compare(friction, ">", sp.S.Zero)
    damping, half = sp.exp(-friction * STEP), friction * STEP / 2
    kick = amplitude * choose(has_friction, sp.sqrt((1 - damping**2) / (2 * friction)), sp.S.Zero)
    pace = choose(has_friction, sp.sqrt(sp.tanh(half) / half), sp.S.One) if rescaled else sp.S.One
    score = choose(has_friction, (1 - damping) / (friction * kick * pace), sp.S.Zero)
    return damping, kick, pace, score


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
    if unpaired := [name for i, name in enumerate(model.family_names) if i not in taken]:
        raise _refusal(
            f"{listed(unpaired)} cannot be paired so: a position has no noise, and its drift is a "
            "multiple of one momentum of its own"
        )
    return pairs


def _particles(model: Model, rescaled: bool) -> list[_Particle]:
    """Recognise the Langevin structure, in whatever order the variables come."""
    model.require_diagonal_noise("the baoab scheme", "--scheme heun or --scheme euler")
    pairs, noises = _pairs(model), normals(model)
    momenta = {model.state[j] for j, _ in pairs.values()}
    particles: list[_Particle] = []
    for i, (j, inverse_mass) in pairs.items():
        p, name = model.state[j], model.family_names[j]
        slope = entrywise_slope(model.drift[j], p)
        force = substitution({p: sp.S.Zero})(model.drift[j])
        if slope is None or model.depends_on_state(slope) or symbols_in(force) & momenta:
            raise _refusal(f"the drift of {name} is not a force of the positions less γ times it")
        (k, amplitude), *others = model.noise_rows[j].items() or [(None, sp.S.Zero)]
        if others or model.depends_on_state(amplitude):
            raise _refusal(f"the noise on {name} is not one constant term")
        # Inside a chain between baths a momentum has neither, and the step is Verlet's.
        rates, sizes = (evaluate([e], model.parameter_values) for e in (-slope, amplitude))
        if not np.all((rates > 0) | ((rates == 0) & (sizes == 0))) or model.is_periodic(j):
            raise _refusal(f"{name} has no friction, or is periodic")
        noise = sp.S.Zero if k is None else noises[k]
        if k is not None and any(noise == other.noise for other in particles):
            raise _refusal(f"{name} or its noise is shared between positions")
        thermostat = _thermostat(-slope, amplitude, rescaled, bool(rates.all()))
        particles.append(_Particle(model.state[i], p, inverse_mass, force, noise, *thermostat))
    return particles


def langevin_forces(model: Model) -> list[tuple[int, int, sp.Expr]]:
    """The index of each position and of its momentum, and its force. It refuses as BAOAB does."""
    particles = _particles(model, rescaled=False)
    return [(model.index[one.q], model.index[one.p], one.force) for one in particles]


def _drifted(model: Model, particles: list[_Particle], state: _State) -> _State:
    """The state after A. The positions meet their walls at once, since a force may end there."""
    moved = {
        one.q: state[one.q] + STEP / 2 * one.pace * one.inverse_mass * state[one.p]
        for one in particles
    }
    return reflected(model, state | moved, [i for i in model.walls if model.state[i] in moved])


def _kicked(particles: list[_Particle], state: _State) -> _State:
    """The state after B."""
    at_state = substitution(state)
    return state | {
        one.p: state[one.p] + STEP / 2 * one.pace * at_state(one.force) for one in particles
    }


def _first_half(model: Model, particles: list[_Particle]) -> _State:
    """The state after B and A."""
    return _drifted(model, particles, _kicked(particles, {x: x for x in model.state}))


def _advance(model: Model, rescaled: bool = False) -> Field:
    particles = _particles(model, rescaled)
    state = _first_half(model, particles)
    state |= {one.p: one.damping * state[one.p] + one.kick * one.noise for one in particles}
    return tuple(_kicked(particles, _drifted(model, particles, state)).values())


def score_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """The score Σ (1 − α) F(q)·G / (γc), with α = e^{−γh} and F at the mid-step positions."""
    particles = _particles(model, scheme.name == RESCALED_BAOAB.name)
    girsanov_field(model, forcing)
    field = by_symbol(model, model.forcings[forcing])
    if symbols_in(*field.values()) & {one.p for one in particles}:
        raise _refusal(f"forcing {forcing!r} depends on a momentum")
    at_half = substitution(_first_half(model, particles))
    pushed = (one for one in particles if field[one.p] != 0 and one.noise != 0)
    terms = (dot(at_half(field[one.p]), one.score * one.noise, shape_of(one.p)) for one in pushed)
    return Weight(sp.Add(*terms))


def _explicit_drift(model: Model) -> Field:
    """What the rescaled step takes explicitly: all but the friction, slowed by the pace."""
    drift = by_symbol(model, model.drift)
    for one in _particles(model, rescaled=True):
        drift[one.q] *= one.pace
        drift[one.p] = one.pace * one.force
    return tuple(drift.values())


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
