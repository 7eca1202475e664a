"""The same model in other units."""

import re

from random_conditions import pick


def in_odd_units(random, keys):
    """(arguments, the factor on the response), for a model with one forcing and keyed entries."""
    length, time = pick(random, (1e-9, 1e-6), (2.5e-7, 4e-3), (1e-3, 60), (300, 86400), (40, 0.01))
    push_unit, theta_unit = pick(random, 1, 4.1e-21, 1e-12, 300), pick(random, length, 1, 100)
    (forcing,) = keys["forcings"].values()
    varied, variable = forcing.get("parameter"), rf"\b({'|'.join(keys['state'])})\b(\[[^\]]*\])?"

    def scaled(entries, factor):
        if isinstance(entries, dict):
            return {key: scaled(entry, factor) for key, entry in entries.items()}
        if isinstance(entries, list):
            return [scaled(entry, factor) for entry in entries]
        text = re.sub(variable, rf"(\g<0>/{length})", str(entries))
        text = re.sub(rf"\b{varied}\b", f"({varied}/{push_unit})", text) if varied else text
        return f"{factor}*({text})"

    factors = {
        "drift": f"{length}/{time}",
        "diffusion": f"{length}/sqrt({time})",
        "observables": theta_unit,
        "initial": length,
        "periodic": length,
    }
    other = keys | {key: scaled(keys[key], factors[key]) for key in factors if key in keys}
    if varied:
        other["parameters"] = keys["parameters"] | {varied: keys["parameters"][varied] * push_unit}
    else:
        other["forcings"] = {"push": scaled(forcing, f"{length}/{time}/{push_unit}")}
    return other, theta_unit / push_unit
