"""Random models from the whole grammar of docs/model-reference.md. The docs allow each."""

import re
from dataclasses import dataclass, replace

import numpy as np
import yaml
from grammar.formulas import CONSTANT, JUMPS, KINKS, LINEAR, SMOOTH, Formulas, Place
from grammar.reader import Reader, label
from random_conditions import pick


@dataclass(frozen=True)
class Key:
    """A key's text, the entry that it stands for as an expression, and the place of its value."""

    text: str
    entry: str
    place: Place


@dataclass(frozen=True)
class Drawn:
    """A model file's keys. It `is_linear` in the sense of `linresp.reference`."""

    keys: dict
    is_linear: bool = False

    @property
    def text(self):
        return yaml.safe_dump(self.keys, sort_keys=False, default_flow_style=None, width=1000)


def _layout(random, is_langevin):
    """The sizes, and each variable's shape."""
    scale = pick(random, "scalar", "small", "small", "large", "large", "large")
    sizes = {"N": int(random.integers(1, 6)), "M": pick(random, 2, 2, 3)}
    if scale == "scalar":
        if random.random() < 0.25:
            sizes["K"] = pick(random, 30, 30, 120, 120, 1000)
        shapes = [()] * pick(random, 1, 1, 2, 2, 3)
    else:
        shapes = [pick(random, ("N",), ("N",), ("N",), ("N", "M"))]
        shapes += [pick(random, (), (), ("N",), ("M",)) for _ in range(pick(random, 0, 0, 1, 1, 2))]
        if scale == "large":
            low, high = (17, 25) if len(shapes[0]) == 1 else (9, 12)
            sizes["N"] = int(random.integers(low, high))
    if is_langevin:
        return sizes, dict.fromkeys(pick(random, "qp", "qp", "pq"), shapes[0])
    return sizes, dict(
        zip("xyz", (shapes[k] for k in random.permutation(len(shapes))), strict=False)
    )


class _Drawing:
    """One model, key after key."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.level = pick(random, LINEAR, LINEAR, SMOOTH, SMOOTH, SMOOTH, KINKS, JUMPS, JUMPS)
        self.is_langevin = random.random() < 0.2
        self.sizes, self.state = _layout(random, self.is_langevin)
        may_turn = [x for x in self.state if x != "p" and self.level > LINEAR]
        self.angles = [x for x in may_turn if random.random() < 0.25]
        self.formulas = Formulas(random, self.sizes, self.state, self.angles)
        self.pick, self.chance = self.formulas.pick, self.formulas.chance
        self.is_scalar = not any(self.state.values())
        self.keys = {"state": self._declared(self.state)}

    def _declared(self, shapes):
        if not any(shapes.values()) and self.chance(0.8):
            return list(shapes)
        return {x: shape[0] if len(shape) == 1 else list(shape) for x, shape in shapes.items()}

    def _key(self, name, parts):
        """`parts` holds a number for each axis, or None for all of it."""
        place, texts = Place(), []
        for part, size in zip(parts, self.state[name], strict=True):
            if part is None:
                index, place = place.inside(0, self.sizes[size] - 1)
                texts.append(index)
            else:
                is_last = part == self.sizes[size] - 1 and self.chance(0.6)
                texts.append(f"{size}-1" if is_last else str(part))
        text = f"{name}[{', '.join(texts)}]" if texts else name
        return Key(text, text, place)

    def cover(self, name, complete=False):
        """Keys for different entries of a variable: for all of them, or else perhaps for some."""
        shape = self.state[name]
        lengths = [self.sizes[n] for n in shape]
        if not shape or self.chance(0.7 if complete else 0.4):
            if shape and self.chance(0.3):
                return [Key(name, name, Place(bare=shape, repeats=self.formulas.count(shape)))]
            return [self._key(name, [None] * len(shape))]
        groups = [[n] for n in range(lengths[0])]
        if len(shape) == 2:
            groups = [[None, n] for n in range(lengths[1])]
            if self.chance(0.2):
                groups = [[n, None] for n in range(lengths[0])]
            elif self.chance(0.3):
                groups[:1] = [[n, 0] for n in range(lengths[0])]
        if complete and len(groups) > 6 and self.chance(0.85):
            return [self._key(name, [None] * len(shape))]
        groups = [groups[k] for k in self.random.permutation(len(groups))]
        if not complete:
            ends = sorted(groups, key=lambda g: g[0] not in (0, lengths[0] - 1))
            groups = self.pick(groups, ends)[: self.pick(1, 1, 2, 3)]
        return [self._key(name, parts) for parts in groups]

    def some(self, names, share=0.6):
        """Keys for some entries of at least one of these variables."""
        chosen = [x for x in names if self.chance(share)] or [self.pick(*names)]
        return [key for x in chosen for key in self.cover(x)]

    def _listed(self, given):
        """Scalars may also be given in order."""
        if not self.is_scalar or self.chance(0.4):
            return given
        values = [given.get(x, 0) for x in self.state]
        return values[0] if len(values) == 1 and self.chance(0.5) else values

    def _force(self, name, key, formulas):
        """What holds a variable back, and what else acts on it."""
        at, level = key.place, self.level
        text = f"-(1 + {formulas.coefficient(at)})*{key.entry}"
        if name in self.angles:
            text = formulas.coefficient(at)
        if self.chance(0.35 if at.ranges or at.bare or self.is_scalar else 0.1):
            text += f" - {formulas.gradient(at, name, key.entry, level)}"
        for _ in range(self.pick(1, 1, 2)):
            text += f" {self.pick('+', '-')} {formulas.term(at, level)}/3"
        return text + (f" + {formulas.coefficient(at)}" if self.chance(0.3) else "")

    def drift(self):
        formulas, drift = self.formulas, {}
        if not self.is_langevin:
            for x in self.state:
                drift |= {k.text: self._force(x, k, formulas) for k in self.cover(x, complete=True)}
            return self._listed(drift)
        for key in self.cover("q", complete=True):
            mass = f"/{formulas.coefficient(key.place)}" if self.chance(0.5) else ""
            drift[key.text] = key.entry.replace("q", "p") + mass
        with formulas.seeing("q"):
            for key in self.cover("p", complete=True):
                force = self._force("q", replace(key, entry=key.entry.replace("p", "q")), formulas)
                drift[key.text] = f"{force} - {formulas.coefficient(key.place)}*{key.entry}"
        return self._listed(drift)

    def _kicks(self, level):
        """A diffusion in named noises: each variable's own, and some that are shared."""
        formulas, noises, kicks = self.formulas, {}, {}
        is_shared = self.chance(0.6)

        def shared(at):
            name, shape = self.pick(("common", ()), *noises.items(), *noises.items())
            noises[name] = shape
            if shape and self.chance(0.2):
                with_let = self.chance(0.5)
                term = lambda p: f"{formulas.coefficient(p)}*{formulas.entry(p, name, shape)}"  # noqa: E731
                return formulas.let(at, name, term) if with_let else formulas.total(at, term)
            return formulas.entry(at, name, shape)

        for key in self.some(["p"] if self.is_langevin else list(self.state), 0.85):
            x = key.text[0]
            noises[f"w{x}"] = self.state[x]
            own = f"w{key.entry}"
            if is_shared and self.chance(0.4):
                own = f"({own} - {shared(key.place)}/3)"
            kicks[key.text] = f"{formulas.amplitude(key.place, level)}*{own}"
            if is_shared and self.chance(0.6):
                kicks[key.text] += f" + {formulas.amplitude(key.place, level)}*{shared(key.place)}"
        self.keys["noises"] = self._declared(noises)
        return kicks

    def diffusion(self):
        level = CONSTANT if self.level == LINEAR or self.chance(0.55) else self.level
        if self.chance(0.1 if level == CONSTANT else 0.4):
            # Stratonovich's correction has no meaning at a jump of σ.
            self.keys["convention"], level = "stratonovich", min(level, KINKS)

        def amplitude(at=None):
            return self.formulas.amplitude(at or Place(), level)

        if self.chance(0.25):
            return self._kicks(level)
        if self.is_langevin:
            return self._listed({key.text: amplitude(key.place) for key in self.cover("p")})
        if self.is_scalar and self.chance(0.35):
            columns = range(self.pick(1, 2, 3, len(self.state)))
            return [
                [amplitude() if i == k or self.chance(0.5) else 0 for k in columns]
                for i in range(len(self.state))
            ]
        if self.chance(0.2):
            return amplitude()
        return self._listed({k.text: amplitude(k.place) for k in self.some(list(self.state), 0.85)})

    def periodic(self):
        period = self.formulas.period
        keys = [key for x in self.angles for key in self.cover(x)]
        return {key.text: self.pick(period, period, period, f"2*{period}") for key in keys}

    def reflecting(self):
        reader, walls = self._reader(), {}
        is_noisy, periods = reader.sigma(reader.points(4)).any(axis=(1, 2)), reader.periods()
        for key in self.some(["q"] if self.is_langevin else list(self.state), 0.4):
            rows = [row for row, _ in reader.covered(key.text)]
            if periods[rows].any():
                continue
            a, b = (self.formulas.coefficient(key.place) for _ in range(2))
            wall = self.pick(
                [0, b], [f"-{a}", b], [-1, 1.5], [0, "inf"], ["-inf", b], [f"-{a}", "inf"]
            )
            word = self.pick("bounce", "bounce", "stop") if self.is_langevin else "stop"
            # Without the word, an angle's drift might be taken for a momentum.
            must_say = key.text[0] in self.angles or (self.is_langevin and word == "stop")
            if not is_noisy[rows].any():
                walls[key.text] = wall + [word] * (must_say or self.chance(0.7))
            elif is_noisy[rows].all() or not must_say:
                walls[key.text] = wall
        return walls

    def initial(self):
        """It lies between any walls."""
        keys = self.some(list(self.state))
        return self._listed({k.text: f"{self.formulas.coefficient(k.place)}/5" for k in keys})

    def _observable(self, at):
        term = self.formulas.term(at, self.level, self.pick(0, 1, 1, 2))
        return self.pick(term, term, f"({term})^2", f"{term}*{self.formulas.variable(at)}")

    def observables(self):
        found = {f"seen {k}": self._observable(Place()) for k in range(self.pick(1, 2))}
        x = self.pick(*self.state)
        if self.state[x] and self.chance(0.5):
            key = self._key(x, [None] * len(self.state[x]))
            own, at = key.entry, replace(key.place, in_label=True)
            if self.sizes[self.state[x][0]] > 1 and self.chance(0.4):
                own += " - " + own.replace("[i", self.pick("[i - 1", "[i + 1"))
            own = f"sin({self.formulas.phase(own)})" if x in self.angles else f"({own})"
            other = self.formulas.term(at, self.level, 1)
            found[key.text.replace(x, "T", 1)] = self.pick(own, f"{own}^2", f"{own}*{other}")
        return found

    def _field(self):
        reader, diffusion = self._reader(), self.keys["diffusion"]
        keys = self.some(list(self.state))
        if self.chance(0.7):
            # Mostly where there is noise, so that a likelihood ratio exists.
            is_noisy = reader.sigma(reader.points(4)).any(axis=(1, 2))
            keys = [k for k in keys if all(is_noisy[row] for row, _ in reader.covered(k.text))]
            if not keys and isinstance(diffusion, dict):
                keys = [Key(text, text, Place()) for text in diffusion]
        level = self.pick(CONSTANT, self.level)
        keys = keys or self.some(list(self.state))
        return self._listed({k.text: self.formulas.term(k.place, level, 1) for k in keys})

    def _varied(self):
        """A parameter or a table's entry that changes something, if a few tries find one."""
        parameters, shape_of = self.formulas.parameters, self._reader().shape_of
        for name in self.random.permutation(list(parameters))[:3]:
            place = tuple(int(self.random.integers(n)) for n in shape_of(name))
            forcing = {"parameter": label(str(name), place)}
            if self.chance(0.7):
                forcing["total"] = self.chance(0.6)
            reader = self._reader(forcings={"trial": forcing})
            points = reader.points(4)
            changes = (reader.sigma_change, reader.direct, reader.force)
            if reader.moves_a_wall("trial") or any(
                np.abs(change("trial", points)).max() > 1e-6 for change in changes
            ):
                return forcing
        return self._field()

    def forcings(self):
        count = self.pick(1, 1, 2)
        return {f"push {k}": self.pick(self._field, self._varied)() for k in range(count)}

    def _reader(self, **more):
        return Reader(self._file() | more)

    def _file(self):
        formulas = self.formulas
        words = set(re.findall(r"\w+", str([self.keys, formulas.lets])))
        parameters = formulas.parameters | {k: v for k, v in formulas.fixed.items() if k in words}
        # The order of the parameters is free.
        head = {"sizes": self.sizes, "parameters": dict(sorted(parameters.items(), reverse=True))}
        return {k: v for k, v in (head | {"let": formulas.lets} | self.keys).items() if v != {}}

    def model(self):
        is_linear = self.level == LINEAR
        optional = {"reflecting": 0.15 if is_linear else 0.4, "initial": 0.5}
        parts = (self.drift, self.diffusion, self.periodic, self.reflecting, self.initial)
        for part in (*parts, self.observables, self.forcings):
            if self.chance(optional.get(part.__name__, 1)):
                self.keys[part.__name__] = part()
        keys = self._file()
        return Drawn(keys, is_linear and "reflecting" not in keys)


def draw(seed):
    """The model with that number."""
    return _Drawing(seed).model()
