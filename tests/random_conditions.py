"""Random conditions on an index and on parameters, as text for `plain_model` and the library."""

import re

from plain_model import value


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def uniform(random, low, high):
    """A number with few digits."""
    return round(float(random.uniform(low, high)), 3)


class Conditions:
    """Conditions on i in range(N). The model must declare N and these `parameters`."""

    def __init__(self, random, size):
        self.random, self.size = random, size
        self.parameters = {
            "n": int(random.integers(2, size - 1)),
            "share": uniform(random, 0.15, 0.45),
            "large": pick(random, 40, 2500, 3e8),
            "small": pick(random, 0.02, 1e-5, 4e-21),
            "off": 0,
        }

    def holds(self, condition):
        """For each i."""
        names = {"N": self.size, **self.parameters}
        return [bool(value(condition, {**names, "i": i})) for i in range(self.size)]

    def _on_index(self):
        random, size = self.random, self.size
        near = int(random.integers(0, 6))
        literal = pick(random, near, size // 2 + near - 2, size - 1 - near)
        relation = pick(random, "<", "<=", ">", ">=")
        return pick(
            random,
            f"i {relation} {literal}",
            f"i {relation} {literal}",
            f"i {pick(random, '==', '!=')} {literal}",
            f"{literal} < i <= {literal + 5}",
            f"i {relation} N - {near + 1}",
            f"2*i {relation} N",
            f"(i <= {near} or i == N - 1)",
            f"mod(i, {near + 2}) == 1",
            f"i {relation} n",
            f"i {relation} n",
            f"i {relation} share*N",
            "abs(i - n) < 3",
        )

    def on_parameters(self, truth):
        """One that is true, or one that is false."""
        pairs = [("large > 10", "large < 10"), ("small < 0.1", "small > 0.1")]
        pairs += [("small > 0", "small <= 0"), ("off == 0", "off != 0"), ("off <= 0", "off > 0")]
        return pick(self.random, *pairs)[0 if truth else 1]

    def on_sites(self, least=1):
        """One that holds at `least` sites, but not at all. Some also ask about a parameter."""
        while not least <= sum(self.holds(condition := self._on_index())) < self.size:
            pass
        return pick(
            self.random,
            condition,
            condition,
            condition,
            f"{condition} and {self.on_parameters(True)}",
            f"{condition} or {self.on_parameters(False)}",
        )

    def on_sites_by_parameter(self, least=1):
        """The same, but a parameter's real value is needed to tell where it holds."""
        while not self.parameters.keys() & re.findall(r"\w+", condition := self.on_sites(least)):
            pass
        return condition
