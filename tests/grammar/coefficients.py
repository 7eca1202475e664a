"""Where two readings of a model differ, at random points."""

import numpy as np

#: Of a value's size, or of 1. The reader's nested differences keep about 8 digits.
TOLERANCE = 1e-6


def differences(what, found, expected, tolerance=TOLERANCE):
    """A line about the worst entry, if any differs."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        yield f"{what} has the shape {found.shape}, not {expected.shape}"
    elif not (close := np.isclose(found, expected, tolerance, tolerance)).all():
        at = tuple(map(int, np.argwhere(~close)[0]))
        yield f"{what}{list(at)} is {found[at]:.8g}, not {expected[at]:.8g}"


def product(a, b):
    """a bᵀ at each point."""
    return np.einsum("ikp,jkp->ijp", a, b)


def coefficients(reading, reader, points):
    """Name → array, for all that the file defines. The `reader` names the forcings."""
    sigma, start = reading.sigma(points), reading.start()
    found = {
        "b": reading.drift(points),
        "σσᵀ": product(sigma, sigma),
        "θ": reading.observables(points),
        "the periods": reading.periods(),
        "the start": [] if start is None else start,
        "the walls": reading.limits(),
    }
    for forcing in reader.keys["forcings"]:
        found[f"F of {forcing}"] = reading.force(forcing, points)
        half = product(reading.sigma_change(forcing, points), sigma)
        found[f"δ(σσᵀ) of {forcing}"] = half + half.transpose(1, 0, 2)
        found[f"∂θ of {forcing}"] = reading.direct(forcing, points)
        if reader.varied(forcing) and "reflecting" in reader.keys:
            found[f"the walls under {forcing}"] = reading.limits(forcing, 0.01)
    return found


def misreadings(built, reader):
    """A line for each thing that the library reads otherwise than the reader."""
    for found, expected in (
        (built.names, reader.names),
        (built.observable_names(), reader.observable_names()),
    ):
        if found != expected:
            yield f"the names are {found}, not {expected}"
            return
    points = reader.points(4, seed=1)
    found, expected = (coefficients(reading, reader, points) for reading in (built, reader))
    for what in expected:
        yield from differences(what, found[what], expected[what])
