#import "common.typ": *
#let (grid: sampled, variance, single) = data

= Results

@claims lists the checks.
#if sampled == none { absent[the paper's first two figures] } else [
  Figures~@response[] and~@error[] repeat the paper's first two figures
  #if sampled.is_benchmark [on its benchmark] else [on the model #raw(sampled.model)],
  #if sampled.is_full_size [at its sizes:] else [with]
  $T$~=~#sampled.horizon and $s$~=~#sampled.samples.
  #if sampled.reference != none [The solver gives $rho$~=~#sampled.reference.]
  @grid has the numbers.
]

#let words = (holds: [holds], differs: [*differs*], unresolved: [_not resolved_])
// It runs on over a page break. As a float it could miss its page, and hold back every figure.
#show <claims>: set block(breakable: true)
#show <claims>: set table.cell(breakable: false)
#figure(
  ruled(
    ([Claim], [The paper says], [We measure], [Uncertainty], [Verdict]),
    claims.values().map(c => (
      ..(c.title, c.paper, c.measured, c.uncertainty).map(typeset),
      words.at(c.outcome) + if c.fails [*: fails*],
    )),
    size: 8pt,
    inset: (x: 3.5pt, y: 2.6pt),
    columns: (1.6fr, 1.9fr, 4fr, 1.95fr, auto),
    align: left,
    fill: (_, row) => if calc.even(row) and row > 0 { luma(244) },
  ),
  caption: [
    The claims, as judged on this run. The theorems are upper bounds, so a steeper slope satisfies
    them. A published rate holds if a correct code can give it, which is weaker than reproducing it.
  ],
) <claims>

#if sampled != none [
  // At the foot of a page, so that they never come between two parts of the claims.
  #place(bottom, float: true, grid(
    columns: (50%, 47%),
    column-gutter: 3%,
    [#figure(
      plot(sampled, "response", height: 75mm),
      caption: [
        The response against the step, with the small steps in the inset. Markers are sampled, with 95%
        intervals. Curves are exact expectations at the same horizon.
      ],
    ) <response>],
    [#figure(
      plot(sampled, "error", height: 75mm),
      caption: [
        The error against the step, with 95% intervals and our own fits. A faint marker is under four
        standard errors, and is not fitted.
      ],
    ) <error>],
  ))

  #let methods = sampled.methods
  #figure(
    placement: bottom,
    ruled(
      (
        [],
        ..methods.map(m => table.cell(colspan: 3, align: center, m)),
        $h$,
        ..methods.map(_ => ([sampled], [exact], $z$)).flatten(),
      ),
      sampled.rows,
      columns: 1 + 3 * methods.len(),
      align: (column, _) => if column == 0 { left } else { right },
      inset: (column, _) => (y: 2.6pt, right: 3pt, left: if calc.rem(column, 3) == 1 { 12pt } else { 4pt }),
    ),
    caption: [
      Samples in #sampled.precision precision against exact expectations. The standard errors are at
      most #sampled.stderr. The entries of a row are paired.
      #if sampled.omitted > 0 [The #sampled.omitted largest steps are left out.]
    ],
  ) <grid>
]

*Samples.*
#outcome(
  "samples",
  holds: if data.outliers == 0 [They agree with the exact expectations.] else [
    They agree with the exact expectations, but for the #if data.outliers == 1 [point] else [points]
    that @claims names. A bias would have stood out twice as far in the larger second sample, and did not,
    so we put the first down to chance and keep it in the tables. The rule that takes a second sample was
    added after our full-scale run had produced such an outlier; without it, that run fails this check.
  ],
  differs: [*They contradict the exact expectations*: the #measured("samples").],
  unresolved: [They are not tested, since #measured("samples").],
)
#if single != none {
  if single.points == 0 [No point in single precision has an exact value to test it.] else [
    Among the #single.points points in single precision the largest $|z|$ is #single.largest.
    #outcome("samples", holds: [Rounding thus has no effect that this sample size can detect.])
  ]
}

*Orders.*
#paired(
  "order-",
  both: (holds: [Each algorithm has its stated order, or a better one, on every model tried.]),
  holds: order => [Algorithm~#order has order~#order or better on every model tried.],
  differs: order => [*Algorithm~#order falls short of order~#order.*],
  unresolved: order => [The run does not settle the order of Algorithm~#order.],
)
#outcome(
  "correction",
  holds: [The correction term is needed, as the paper says.],
  differs: [The correction term does not bring order~2: we find an #measured("correction").],
)
#outcome(
  "horizon",
  holds: [The bound $T^(-1\/2)$ on the horizon's bias is met.],
  differs: [*The bound $T^(-1\/2)$ on the horizon's bias is not met*: #measured("horizon").],
)
#outcome(
  "first-order-wins",
  holds: [We also confirm that Algorithm~1, whose step is the cheaper, can be the more accurate on the benchmark.],
  differs: [On our grid, Algorithm~1 is never the more accurate on the benchmark.],
)

#if data.rates.len() > 0 [
  #let family = data.rates.first()
  *The published rates.* A fitted rate is an average over its steps, and the paper does not list those.
  The exact error bends at both ends: large steps leave the asymptotic regime, and at small ones the
  horizon's bias, which does not fall with $h$, takes over. So we choose no range. @ranges shows an
  unweighted fit on each of #family.ranges ranges within $h$~=~#family.ends, counting its two ways to fill
  them. We repeat each fit with the noise of the paper's sample size. A range counts if at least 5% of those fits fall within the
  published 95% interval, its ± being read as one standard error. None of our samples enters this test.
  #paired(
    "rate-",
    both: (holds: [Each published rate comes out of some ranges (@rates),
      so neither speaks against the paper's computation, and neither is an order of convergence.]),
    holds: order => [The rate of Algorithm~#order comes out of some ranges (@rates).],
    differs: order => [*No range gives the rate of Algorithm~#order* (@rates).],
  )
  #outcome(
    "rates-together",
    holds: [If the two algorithms have independent noise, #measured("rates-together").],
    differs: [No single range gives both.],
  )

  #figure(
    placement: auto,
    ruled(
      (
        [], [Published], [Ranges,\ no noise], [Ranges,\ with noise], [Our fit,\ small steps],
        [Our fit,\ all steps], [Order as\ $h -> 0$],
      ),
      data.rates.map(r => (
        [Algorithm #r.order], r.theirs, [#r.noiseless], [#r.noisy], typeset(r.ours), typeset(r.whole), r.limit,
      )),
      columns: 7,
      align: (column, _) => bottom + if column == 0 { left } else { center },
    ),
    caption: [
      The published rates, and how many of the #family.ranges ranges give them. Our own fits are weighted,
      take the errors beyond four standard errors, and have 95% intervals. The first drops the largest
      steps until $chi^2$ accepts a line or three are left.
    ],
  ) <rates>

  #figure(
    placement: top,
    plot(sampled, "ranges", width: 88%),
    caption: [
      The rate fitted to the exact error at $T$~=~#sampled.horizon, on every range of steps and for two ways
      to fill it. In the dark stripe, the error of Algorithm~2 changes sign near the smallest step.
      The last column is the chance that both fits agree with the paper.
    ],
  ) <ranges>
]

*Variance.*
#if variance == none { absent[the paper's third figure] } else [
  @variance repeats the paper's third figure. For long horizons and small steps the variance should
  tend to $2 mu(poisson (theta - mu(theta))) thin mu(|U|^2) + rho^2$, that of a product of two jointly
  normal factors.
]
#paired(
  "variance-",
  both: (holds: [For both algorithms the sampled variance levels off, as the theorems require (@claims).]),
  holds: order => [The variance of Algorithm~#order levels off.],
  differs: order => [*The variance of Algorithm~#order keeps growing.*],
  unresolved: order => [The run does not settle whether the variance of Algorithm~#order is bounded.],
)
#let centring = [The paper remarks that the variance-minimising centre $alpha^*$ is hardly better than
  $macron(alpha)$]
#outcome(
  "alpha-star",
  holds: [#centring, and we agree.],
  differs: [#centring, but here #measured("alpha-star").],
)

#if variance != none [
  #figure(
    placement: top,
    plot(variance, "variance", width: 56%),
    caption: [
      The estimator's mean and variance against the horizon, from $s$~=~#variance.samples trajectories.
      Markers are sampled, with 95% intervals, and curves are exact. The horizons at one step come from
      the same trajectories.
    ],
  ) <variance>
]
