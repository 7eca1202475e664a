"""Whether a refusal gives a reason that the docs state and that is true of the model."""

import functools
import math
import re

import numpy as np
from grammar.reader import split

from linresp import InputError


class Facts:
    """What the reader knows of a model. A doubt counts in favour of the refusal."""

    def __init__(self, reader, has_loops):
        self.reader, self.has_loops = reader, has_loops
        self.points = reader.points(16, seed=2)
        self.sigma = reader.sigma(self.points)
        self.forcings = list(reader.keys["forcings"])
        self.switches = functools.cache(reader.switches)

    def has(self, kind, *keys):
        """Whether a switch of that kind, or else of any, stands under one of these keys."""
        found = set().union(*map(self.switches, keys))
        return kind in found if kind else bool(found & {"kink", "jump"})

    @property
    def sigma_varies(self):
        return self.has("variable", "diffusion")

    @property
    def is_diagonal(self):
        loud = self.sigma.any(axis=2)
        return loud.sum(axis=0).max() <= 1 and loud.sum(axis=1).max() <= 1

    @property
    def shares_noises(self):
        """A named noise also counts as shared if its key covers only part of an array."""
        reader, given = self.reader, self.reader.keys["diffusion"]
        keys = given if "noises" in reader.keys and isinstance(given, dict) else ()
        return not self.is_diagonal or any(
            len(list(reader.covered(key))) < math.prod(reader.shapes[split(key)[0]]) for key in keys
        )

    def changes_sigma(self, forcing):
        return np.abs(self.reader.sigma_change(forcing, self.points)).max() > 1e-9

    def may_move_a_jump(self, forcing):
        parts = ("drift", "diffusion", "observables")
        return bool(self.reader.varied(forcing)) and self.has("jump", *parts)

    def leaves_the_range(self, forcing):
        """Whether σU = F has no solution somewhere."""
        sigma = self.sigma.transpose(2, 0, 1)
        force = self.reader.force(forcing, self.points).T[:, :, None]
        return np.abs(sigma @ np.linalg.pinv(sigma, 1e-10) @ force - force).max() > 1e-8

    @property
    def bounces(self):
        return any(not isinstance(rule, str) for rule in self.reader.at_walls().values())

    @property
    def is_langevin(self):
        """dq = p/m dt and dp = (f(q) − γp) dt + σ dW, as the generator writes them."""
        is_constant = self.is_diagonal and not self.sigma_varies
        return set(self.reader.shapes) == {"q", "p"} and is_constant

    @property
    def may_be_singular(self):
        """The generator's diagonal entries never reach 0, but a varying matrix may lose rank."""
        return self.sigma_varies and not self.is_diagonal

    @property
    def has_noise_everywhere(self):
        return np.linalg.matrix_rank(self.sigma[:, :, 0]) == len(self.points)

    @property
    def may_have_a_curl(self):
        """With constant σ, (σσᵀ)⁻¹∇b is symmetric if there is none."""
        if self.sigma_varies:
            return True
        point, shifts, sigma = self.points[:, :1], np.eye(len(self.points)), self.sigma[:, :, 0]
        above, below = (self.reader.drift(point + h * shifts) for h in (1e-5, -1e-5))
        slopes = np.linalg.solve(sigma @ sigma.T, (above - below) / 2e-5)
        return np.abs(slopes - slopes.T).max() > 1e-8 or self.has(None, "drift")


def is_rightly_unread(error, reader):
    """Whether loading refused an indexed observable whose entries are indeed all equal."""
    found = re.search(r"observable '(\w+)\[.* is the same for every ", str(error))
    if not (found and isinstance(error, InputError)):
        return False
    is_own = [split(name)[0] == found[1] for name in reader.observable_names()]
    entries = reader.observables(reader.points(16, seed=2))[is_own]
    return len(entries) > 0 and np.allclose(entries, entries[0], rtol=1e-12, atol=1e-12)


def is_true(message, facts):
    """False also for a reason that is not listed here."""
    reader, keys = facts.reader, facts.reader.keys
    named = [f for f in facts.forcings if repr(f) in message] or facts.forcings
    everywhere = ("drift", "diffusion", "forcings", "observables")
    parts = [key for key in everywhere if re.search(key.rstrip("s"), message.split(",")[0])]
    has_sums = "sum(" in str([keys["drift"], keys.get("let")])
    reasons = {
        "not smooth|cutoff": lambda: facts.has(None, *(parts or everywhere)),
        "would miss its jump": lambda: facts.has("jump", *(parts or everywhere)),
        "(moves|may move) a jump": lambda: any(map(facts.may_move_a_jump, named)),
        "moves a wall": lambda: any(map(reader.moves_a_wall, named)),
        "momentum at a wall": lambda: facts.bounces,
        "lacks the part that acts at a wall": lambda: "reflecting" in keys,
        "changes the diffusion": lambda: any(map(facts.changes_sigma, named)),
        "outside the range": lambda: any(map(facts.leaves_the_range, named)),
        "is singular|too many to solve": lambda: facts.may_be_singular,
        "shares its noises": lambda: facts.has_loops and facts.shares_noises,
        "function of an indexed sum": lambda: facts.has_loops and has_sums,
        "needs one variable and one noise": lambda: facts.sigma.shape[:2] != (1, 1),
        "baoab scheme needs": lambda: not facts.is_langevin,
        "not act in every direction": lambda: (
            not facts.has_noise_everywhere or facts.may_be_singular
        ),
        "has a curl": lambda: facts.may_have_a_curl,
        "drives a current": lambda: reader.periods().any(),
        "needs the model written out": lambda: facts.has_loops and has_sums,
    }
    return any(re.search(words, message) and holds() for words, holds in reasons.items())
