from support import assert_answers

from linresp import Model


def test_a_forcing_may_leave_a_circle_that_attracts():
    """A limit cycle with phase noise only, whose squared radius is the parameter."""
    model = Model(
        ["x", "y"],
        ["(c - x^2 - y^2)*x", "(c - x^2 - y^2)*y"],
        [["-y/2"], ["x/2"]],
        {"c": {"parameter": "c"}},
        {"square": "x^2 + y^2"},
        parameters={"c": 1},
        initial=["sqrt(c)", 0],
        convention="stratonovich",
    )
    assert_answers(model, 1, 0.02)
