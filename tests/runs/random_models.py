"""The models of the random study: the mix of families, and each model's answer and tolerance."""

from dataclasses import dataclass

import numpy as np
from runs import array_families, conserved_families, scalar_families, slow_families
from runs.landscapes import landscape
from runs.units import in_odd_units

import linresp

#: Name → (how many of every 20 seeds, the function that draws one).
FAMILIES = {
    "landscape": (4, landscape),
    "linear-array": (2, array_families.linear_array),
    "slow-energy": (1, slow_families.slow_energy),
    "product-array": (2, array_families.product_array),
    "free-shifts": (1, slow_families.free_shifts),
    "moved-kink": (2, scalar_families.moved_kink),
    "observable-jump": (2, scalar_families.observable_jump),
    "drift-jump": (1, scalar_families.drift_jump),
    "noise-jump": (1, scalar_families.noise_jump),
    "noise-parameter": (1, scalar_families.noise_parameter),
    "idle-start": (1, scalar_families.idle_start),
    "reaction": (1, conserved_families.reaction),
    "compartments": (1, conserved_families.compartments),
}
_CYCLE = [name for name, (count, _) in FAMILIES.items() for _ in range(count)]
#: The tolerance is this share of the largest response, or of 0.1 natural units if that is more.
SHARE, SMALLEST = 0.02, 0.1
#: The share in odd units, of the models that are not landscapes.
ODD_UNITS = 0.3


@dataclass(frozen=True)
class Case:
    """The arguments of `linresp.Model`, the exact responses, and their natural unit."""

    keys: dict
    exact: list
    unit: float = 1.0

    @property
    def tolerance(self):
        return SHARE * max(SMALLEST * self.unit, *map(abs, self.exact))


def family_of(seed):
    return _CYCLE[seed % len(_CYCLE)]


def _solved_landscape(random):
    """Its answer is the noise-free solver's. The few that this refuses are drawn again."""
    while True:
        keys = landscape(random)
        try:
            return Case(keys, [r.value for r in linresp.reference(linresp.Model(**keys)).responses])
        except linresp.RunError:
            continue


def random_case(seed):
    """But for a landscape, the answer owes nothing to the library."""
    random, (_, draw) = np.random.default_rng([2026, seed]), FAMILIES[family_of(seed)]
    if draw is landscape:
        return _solved_landscape(random)
    (keys, response), unit = draw(random), 1.0
    if random.random() < ODD_UNITS:
        keys, unit = in_odd_units(random, keys)
    return Case(keys, [float(response) * unit], unit)
