"""Whether a pair force reaches further than the nearest image can follow it."""

from __future__ import annotations

import sympy as sp

from linresp.expressions.algebra import KINKS, nodes, symbols_in
from linresp.expressions.numeric import Wrap
from linresp.properties.domain import Domain
from linresp.properties.switches import at_switches, level_of
from linresp.properties.templates import Template, templates


def _images_under_a_cutoff(template: Template) -> set[sp.Expr]:
    """The nearest images of a difference, whose size a comparison or a kink looks at."""
    cutoffs = (n for n in nodes(*template.formulas) if isinstance(n, (sp.Heaviside, *KINKS)))
    parts = nodes(*(argument for cutoff in cutoffs for argument in cutoff.args))
    sizes = (n for n in parts if isinstance(n, sp.Abs) or (n.is_Pow and n.exp == 2))
    images = (n for n in nodes(*sizes) if isinstance(n, Wrap | sp.Mod))
    return {n for n in images if len(symbols_in(n) & template.variables.keys()) > 1}


def outgrows_the_box(domain: Domain, force: sp.Expr) -> bool:
    """Whether the force has a cutoff, and is seen to jump where the nearest image changes."""
    for template in templates(domain, force) if force.has(Wrap, sp.Mod) else ():
        levels = set(map(level_of, _images_under_a_cutoff(template)))
        if any(answer.is_yes for answer in at_switches(domain, template, levels.__contains__)):
            return True
    return False
