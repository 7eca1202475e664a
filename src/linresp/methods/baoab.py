"""The BAOAB splitting (Leimkuhler and Matthews) for underdamped Langevin dynamics, and its score.

The forcing acts inside the exact Ornstein–Uhlenbeck step, so the score gives the exact derivative
of a second-order scheme's averages. It takes no derivative of any coefficient.

The rescaled form (Sivak, Chodera and Crooks, 2014) shortens the kicks and drifts so that free
diffusion is exact. Positions then stay accurate when γh is large, although momenta do not.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.differential import partial
from linresp.expressions.numeric import evaluate
from linresp.methods.euler import girsanov_field
from linresp.methods.step import STEP, Field, Scheme, Weight, normal
from linresp.model import Model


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

    @property
    def damping(self) -> sp.Expr:
        return sp.exp(-self.friction * STEP)

    @property
    def pace(self) -> sp.Expr:
        """The factor on h in the kicks and the drifts."""
        half = self.friction * STEP / 2
        return sp.sqrt(sp.tanh(half) / half) if self.rescaled else sp.S.One

    @property
    def kick(self) -> sp.Expr:
        return self.amplitude * sp.sqrt((1 - self.damping**2) / (2 * self.friction))


def _refusal(reason: str) -> InputError:
    return InputError(
        "The baoab scheme needs dq = p/m dt and dp = (f(q) − γp) dt + σ dW with constant m, γ > 0 "
        f"and σ, but {reason}; use --scheme taylor2."
    )


def _particles(model: Model, rescaled: bool) -> list[_Particle]:
    """Recognise the Langevin structure, in whatever order the variables come."""
    names, state = model.state_names, model.state
    noises = [[k for k, entry in enumerate(row) if entry != 0] for row in model.diffusion]
    positions = [i for i in range(model.dimension) if not noises[i]]
    momenta = {state[i]: i for i in range(model.dimension) if noises[i]}
    if len(positions) != len(momenta):
        raise _refusal(f"{len(positions)} variables are without noise and {len(momenta)} with it")
    particles: list[_Particle] = []
    for i in positions:
        held = model.drift[i].free_symbols & momenta.keys()
        if len(held) != 1:
            raise _refusal(f"the drift of {names[i]} is not a multiple of one momentum")
        (p,) = held
        j = momenta[p]
        inverse_mass, friction = partial(model.drift[i], p), -partial(model.drift[j], p)
        force, amplitude = model.drift[j].xreplace({p: 0}), model.diffusion[j][noises[j][0]]
        if model.depends_on_state(inverse_mass) or model.drift[i].xreplace({p: 0}) != 0:
            raise _refusal(f"the drift of {names[i]} is not a multiple of one momentum")
        if model.depends_on_state(friction) or force.free_symbols & momenta.keys():
            raise _refusal(
                f"the drift of {names[j]} is not a force of the positions less γ times it"
            )
        if not evaluate([friction], model.parameter_values)[0] > 0 or model.periods[j]:
            raise _refusal(f"{names[j]} has no friction, or is periodic")
        noise = normal(noises[j][0])
        if len(noises[j]) > 1 or model.depends_on_state(amplitude):
            raise _refusal(f"the noise on {names[j]} is not one constant term")
        if any(j == other.momentum or noise == other.noise for other in particles):
            raise _refusal(f"{names[j]} or its noise is shared between positions")
        particles.append(_Particle(i, j, inverse_mass, force, friction, amplitude, noise, rescaled))
    return particles


def _first_half(model: Model, particles: list[_Particle]) -> dict[sp.Symbol, sp.Expr]:
    """The state after B and A."""
    half = {}
    for particle in particles:
        q, p = model.state[particle.position], model.state[particle.momentum]
        half[p] = p + STEP / 2 * particle.pace * particle.force
        half[q] = q + STEP / 2 * particle.pace * particle.inverse_mass * half[p]
    return half


def _advance(model: Model, rescaled: bool = False) -> Field:
    particles = _particles(model, rescaled)
    end = _first_half(model, particles)
    for particle in particles:
        q, p = model.state[particle.position], model.state[particle.momentum]
        end[p] = particle.damping * end[p] + particle.kick * particle.noise
        end[q] += STEP / 2 * particle.pace * particle.inverse_mass * end[p]
    for particle in particles:
        end[model.state[particle.momentum]] += (
            STEP / 2 * particle.pace * particle.force.xreplace(end)
        )
    return tuple(end[x] for x in model.state)


def score_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """Σ (1 − α) F(q)·G / (γc), with α = e^{−γh} and F taken at the mid-step positions."""
    particles = _particles(model, scheme.name == RESCALED_BAOAB.name)
    field = model.forcings[forcing]
    girsanov_field(model, forcing)
    momenta = [model.state[particle.momentum] for particle in particles]
    if any(component.has(*momenta) for component in field):
        raise _refusal(f"forcing {forcing!r} depends on a momentum")
    half = _first_half(model, particles)
    terms = (
        (1 - p.damping)
        / (p.friction * p.kick * p.pace)
        * field[p.momentum].xreplace(half)
        * p.noise
        for p in particles
    )
    return Weight(sp.Add(*terms))


def _explicit_drift(model: Model) -> Field:
    """What the rescaled step takes explicitly: all but the friction, slowed by the pace."""
    drift = list(model.drift)
    for particle in _particles(model, rescaled=True):
        drift[particle.position] *= particle.pace
        drift[particle.momentum] = particle.pace * particle.force
    return tuple(drift)


BAOAB = Scheme("baoab", 2, _advance, ("score",))
RESCALED_BAOAB = Scheme(
    "baoab-rescaled",
    2,
    functools.partial(_advance, rescaled=True),
    ("score",),
    explicit_drift=_explicit_drift,
)
