"""The bundled applications give their known answers, and a notebook shows them."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import i0
from support import model

import linresp


def test_the_mobility_is_stated_directly():
    assert linresp.reference(model("mobility", f=0)).response().value == pytest.approx(
        i0(0.5) ** -2
    )


def test_births_raise_the_mean_and_the_variance_alike():
    result = linresp.estimate(model("birth-death", g=2), tolerance=1e-2)
    assert [r.value for r in result.responses] == pytest.approx([0.5, 0.5], abs=1e-2)


def test_the_heat_chain_conducts_as_the_lyapunov_equation_says():
    springs = np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4)
    drift = np.block([[np.zeros((4, 4)), np.eye(4)], [springs, -np.diag([1, 0, 0, 1])]])
    change = solve_continuous_lyapunov(drift, -np.diag([0, 0, 0, 0, 1, 0, 0, -1]))
    conductance = (change[1, 5:7] - change[2, 5:7]).sum() / 2
    result = linresp.estimate(model("heat-chain"), tolerance=1e-3)
    assert result.response().value == pytest.approx(conductance, abs=1e-3)


def test_a_notebook_shows_a_table_in_which_text_stays_text():
    response = linresp.Response("<b>&", "push", 0.123456, stderr=0.002)
    result = linresp.Result((response, replace(response, forcing="pull")), {}, warnings=("a<b",))
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    assert [[cell.text for cell in row] for row in page.iter("tr")][:2] == [
        ["observable", "forcing", "response", "standard error"],
        ["<b>&", "push", "0.1235", "0.002"],
    ]
    assert page.find("p").text == "Warning: a<b"
