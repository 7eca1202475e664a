#import "common.typ": *
#let machine = data.machine

= Misprints

#block(sticky: true)[
  We correct four places in the version of the text that we worked from. None affects a theorem.
]

+ Algorithm~2 accumulates the correction term at the final state $X_N$. It must use the current state
  $X_n$, as the estimator's definition does.
+ In the recipe for a general second-order scheme, the formula for $d_1$ lacks a factor $sigma^(-2)$. As
  printed it gives $sigma^2 F$ for the Itô–Taylor scheme, where the text goes on to use $F$.
+ The first formula for $rho$ integrates against $dif x$, where it needs $mu(dif x)$.
+ The second-order estimator's brackets seem to subtract $mu_h (theta)$ once. It belongs in every term.

= Limits

- Computation on a few models can contradict a theorem, but cannot prove one. The exact expectations are
  limited to two variables, and a bounded variance is seen only up to the longest horizon.
- The sampler and the exact solver read one symbolic definition of each step. Their agreement tests the
  sampler, not that definition. Its order of convergence to $rho$, which is solved for
  separately, tests that.
- We worked from the paper's text, without its figures, its grid of steps or its code. Our figures show
  the same quantities, and are not a point-by-point comparison.
- The intervals cover sampling error only, unless they are called total errors. Those of a variance assume the kurtosis of a product of normal
  factors, and are not measured.
- Beyond a torus, smooth coefficients and invertible noise, which the theorems assume, we have no proof.

#heading(numbering: none)[Reproducing this report]

#block(sticky: true)[
  In a checkout of `linresp`, the first command below recomputes everything at the paper's sample sizes.
  Without its last option it makes a smaller run. The second judges the committed tables again.
]

#pad(left: 1.5em)[
  ```
  ./run snakemake --cores all --configfile config/paper.yaml
  ./run linresp verify
  ```
]

#if machine != none [
  #set text(size: 9pt)
  #let commit(part) = if part.commit != "" [ from commit #raw(part.commit)#if part.dirty [ with uncommitted changes]]
  #let host(part) = [ on #part.cores cores (#part.cpu)]
  #let later(update) = [#names(update.experiments)#commit(update)#if host(update) != host(machine) { host(update) }]
  The run#commit(machine) took #machine.minutes minutes#host(machine).
  #if machine.updates.len() > 0 [
    That leaves out the rows made later: #machine.updates.map(later).join[; ].
  ]
]

#heading(numbering: none)[References]

#let entries = (
  plechac: [
    P. Plecháč, G. Stoltz and T. Wang. Convergence of the likelihood ratio method for linear response of
    non-equilibrium stationary states. _ESAIM: Mathematical Modelling and Numerical Analysis_ 55
    (2021), S593–S623. arXiv:1910.02479.
  ],
  ni: [A. Ni. Path-kernel method for differentiating unstable diffusions. arXiv:2503.00718 (2025).],
  blassel: [
    N. Blassel and G. Stoltz. Fixing the flux: a dual approach to computing transport coefficients.
    arXiv:2305.08224 (2023). The values are from the figures in Blassel's thesis.
  ],
  rieder: [
    Z. Rieder, J. L. Lebowitz and E. Lieb. Properties of a harmonic crystal in a stationary nonequilibrium
    state. _Journal of Mathematical Physics_ 8 (1967), 1073.
  ],
)
#set text(size: 9pt)
#grid(columns: 2, gutter: 0.7em, ..cited.map(key => (source(key), entries.at(key))).flatten())
