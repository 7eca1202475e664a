"""A model's text as NumPy functions, through Python's own parser and none of the library's code.

The text must mean the same in both languages: `**` for powers, and `and` or `or` only between
conditions on indices and parameters.
"""

import functools
import re

import numpy as np

_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "sqrt", "sign", "pi")},
    **{"where": np.where, "max": np.maximum, "min": np.minimum, "mod": lambda a, b: a % b},
}


@functools.cache
def _compiled(text):
    return compile(str(text), "<model>", "eval")


def value(text, names):
    """The expression, with these values for its names."""
    return eval(_compiled(text), {**_FUNCTIONS, **names})


class PlainModel:
    """The arguments of `linresp.Model`, for one forcing and with a key for each whole array.

    A state has the shape (variable, ...). `push` is ε: it moves the varied parameter, or adds εF.
    """

    def __init__(self, keys, push=0.0):
        self.keys, self.push, sizes = keys, push, keys.get("sizes", {})
        self.shapes = {x: tuple(sizes[n] for n in shape) for x, shape in keys["state"].items()}
        self.dimension = sum(int(np.prod(shape)) for shape in self.shapes.values())
        self.constants = {**sizes, **keys["parameters"]}
        (forcing,) = keys["forcings"].values()
        self.force = {} if "parameter" in forcing else forcing
        if "parameter" in forcing:
            self.constants[forcing["parameter"]] += push

    def _names(self, state):
        """Each axis ends in NaN, which is what an index of −1 or N finds."""
        names, first = {**_FUNCTIONS, **self.constants}, 0
        for x, shape in self.shapes.items():
            size, rest = int(np.prod(shape)), state.shape[1:]
            names[x] = np.full(tuple(n + 1 for n in shape) + rest, np.nan)
            names[x][tuple(map(slice, shape))] = state[first : first + size].reshape(shape + rest)
            first += size
        return names

    def field(self, entries, state):
        """One row for each variable, and 0 where there is no key."""
        names, rows, texts = self._names(state), np.zeros(state.shape), {}
        for key, text in entries.items():
            x, *indices = re.findall(r"\w+", key)
            texts[x] = indices, _compiled(text)
        places = ((x, place) for x, shape in self.shapes.items() for place in np.ndindex(shape))
        for row, (x, place) in enumerate(places):
            if x in texts:
                indices, code = texts[x]
                names.update(zip(indices, place, strict=True))
                rows[row] = eval(code, names)
        return rows

    def drift(self, state):
        drift = self.field(self.keys["drift"], state)
        return drift + self.push * self.field(self.force, state) if self.force else drift

    def noise(self, state):
        """The diagonal of σ."""
        return self.field(self.keys["diffusion"], state)

    def observables(self, state):
        names = self._names(state)
        return np.array([value(text, names) for text in self.keys["observables"].values()], float)

    def start(self):
        return self.field(self.keys.get("initial", {}), np.zeros(self.dimension))
