"""Control variates from an approximate solution of the Poisson equation.

For a smooth g without boundary terms, μ(Lg) = 0 and μ(δLg) + ρ(Lg) = 0. So

    ρ(θ) = ρ(θ + Lg) + μ(δLg + Lg₂),

and a model whose observable is θ + Lg, and whose direct term is δLg + Lg₂, has the same responses
and means. Any estimator can run it. A poor g costs variance, and nothing else.
"""
