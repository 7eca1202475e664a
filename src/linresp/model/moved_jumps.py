"""Which forcings move a jump. That depends on the values: a cutoff may lie where the force is 0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import SWITCHES, nodes, symbols_in
from linresp.model.sde import Sde
from linresp.model.variation import SWITCHES_ON_NOISE, Variation
from linresp.model.walls import MOVES_A_WALL, places
from linresp.properties.jumps import is_at_threshold, jumps


def _followers(sde: Sde, variation: Variation) -> Iterator[tuple[str, sp.Expr]]:
    """The coefficients that follow the parameter, with the words for each."""
    yield from (("the drift", entry) for entry in sde.drift)
    yield from (("the diffusion", entry) for entry in sde.noise_entries)
    if variation.total:
        yield from ((f"observable {label!r}", f) for label, f in sde.observables.items())


def _marked(sde: Sde, label: str) -> Variation:
    domain, variation = sde.domain, sde.variations[label]
    if (parameter := variation.parameter) is None:
        return variation
    found = ""
    for part, expression in _followers(sde, variation):
        if parameter not in domain.symbols(expression):
            continue
        if is_at_threshold(domain, expression, parameter):
            raise InputError(
                f"forcing {label!r} varies a parameter at the very value where {part} switches "
                "from one formula to another: no derivative exists."
            )
        if not (found or (answer := jumps(domain, expression, parameter)).is_no):
            found = f"{'moves' if answer.is_yes else 'may move'} a jump in {part}"
    if not found and parameter in symbols_in(*places(sde.walls)):
        found = MOVES_A_WALL
    found = found or SWITCHES_ON_NOISE * bool(variation.side)

    def has_slope(observable: sp.Expr) -> bool:
        is_continuous = jumps(domain, observable, parameter).is_no
        return is_continuous and not is_at_threshold(domain, observable, parameter)

    unsaid = {
        name: slope if has_slope(sde.observables[name]) else sp.nan
        for name, slope in variation.unsaid.items()
    }
    switches = (
        node for node in nodes(*sde.drift, *sde.noise_entries) if isinstance(node, SWITCHES)
    )
    moves = any(parameter in domain.symbols(node) and domain.holds_state(node) for node in switches)
    is_pushed = moves or bool(found)
    return replace(
        variation,
        unsaid=unsaid,
        moved_jump=found,
        is_pushed_itself=is_pushed,
        is_pushed_in_observables=is_pushed and variation.total,
    )


def with_moved_jumps(sde: Sde) -> dict[str, Variation]:
    """The variations, each saying whether it moves a jump at the model's values."""
    return {label: _marked(sde, label) for label in sde.variations}
