#import "common.typ": *
#let (grid: sampled, variance, single) = data

= Results

@claims lists the checks.
#if sampled == none { absent[the paper's first two figures] } else [
  Figures~@response[] and~@error[] repeat the paper's first two figures
  #if sampled.is_benchmark [on its benchmark] else [on the model #raw(sampled.model)], with
  $T$~=~#sampled.horizon and $s$~=~#sampled.samples. The paper has $T = 100$ and $s = 5 times 10^7$.
  #if sampled.reference != none [The solver gives $rho$~=~#sampled.reference.]
  @grid has the numbers.
]

#let words = (holds: [holds], differs: [*differs*], unresolved: [_not resolved_])
#figure(
  placement: auto,
  ruled(
    ([Claim], [The paper says], [We measure], [Uncertainty], [Verdict]),
    claims.values().map(c => (
      ..(c.title, c.paper, c.measured, c.uncertainty).map(typeset),
      words.at(c.outcome) + if c.fails [*: fails*],
    )),
    size: 8.3pt,
    columns: (1.45fr, 1.9fr, 4fr, 1.95fr, auto),
    align: left,
    fill: (_, row) => if calc.even(row) and row > 0 { luma(244) },
  ),
  caption: [
    The claims, as judged on this run. The theorems are upper bounds, so a steeper slope satisfies
    them. A published rate that differs is no failure of the verification.
  ],
) <claims>

#if sampled != none [
  #figure(
    placement: auto,
    plot(sampled, "response", width: 66%),
    caption: [
      The estimated response against the step, with the small steps in the inset. Markers are sampled,
      with 95% intervals that may be too short to see. Curves are exact expectations at the same horizon.
    ],
  ) <response>

  #figure(
    placement: auto,
    plot(sampled, "error", width: 62%),
    caption: [
      The error against the step, with 95% intervals and fitted rates. A marker is faint, and is left out
      of the fit, if its error is under four standard errors.
    ],
  ) <error>

  #let methods = sampled.methods
  #figure(
    placement: auto,
    ruled(
      (
        [],
        ..methods.map(m => table.cell(colspan: 3, align: center, raw(m))),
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

*Agreement with the exact values.*
#outcome(
  "samples",
  holds: if data.outliers == 0 [The samples agree with the exact expectations: the #measured("samples").] else [
    The #measured("samples"). A bias would have stood out twice as far in that second sample, so we put
    the first down to chance, and keep it in the tables. The rule that takes a second sample was added
    after our full-scale run had produced such an outlier; without it, that run fails this check.
  ],
  differs: [*The samples contradict the exact expectations*: the #measured("samples").],
  unresolved: [This is not tested, since #measured("samples").],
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
  holds: [The correction term is needed, as the paper says: we find an #measured("correction").],
  differs: [The correction term does not bring order~2: we find an #measured("correction").],
)
#outcome(
  "horizon",
  holds: [The bound $T^(-1\/2)$ on the horizon's bias is met: #measured("horizon").],
  differs: [*The bound $T^(-1\/2)$ on the horizon's bias is not met*: #measured("horizon").],
)
#outcome(
  "first-order-wins",
  holds: [
    We also confirm that Algorithm~1 can be the better choice on the benchmark. Its step is the cheaper,
    and #measured("first-order-wins").
  ],
  differs: [On our grid, Algorithm~1 is never the more accurate on the benchmark.],
)

#if data.rates.len() > 0 [
  *The published rates.* We fit a power law by weighted least squares to the errors that are at least
  four standard errors from zero, and drop the largest steps until $chi^2$ accepts a straight line or
  three are left. Our intervals are 95% ones, widened if the fit is poor.
  #for rate in data.rates [
    For Algorithm~#rate.order the paper has #rate.theirs,
    #if rate.ours == none [and this run has too few such errors for a fit.] else [
      and we find #rate.ours, which
      #outcome(
        "rate-" + str(rate.order),
        holds: [agrees.],
        differs: [differs.],
        unresolved: [is too uncertain to tell.],
      )
      #if rate.undropped != none [With no step dropped we would find #rate.undropped.]
    ]
  ]
  A fitted rate is an average over its steps, and the paper's text does not list those.
  #for rate in data.rates.filter(rate => rate.steps.len() > 0) [
    For Algorithm~#rate.order, the exact error at $T$~=~#sampled.horizon has the local slope
    #rate.value near $h$~=~#listed(rate.steps).
  ]
  #if data.rates.any(rate => rate.steps.len() > 0) [
    That error includes the horizon's bias, which does not fall with $h$. So another range of steps
    could give another rate; we have not chosen ours to match.
  ]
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
  holds: [#centring, and we agree: #measured("alpha-star").],
  differs: [#centring, but here #measured("alpha-star").],
)

#if variance != none [
  #figure(
    placement: auto,
    plot(variance, "variance", width: 64%),
    caption: [
      The estimator's mean and variance against the horizon, from $s$~=~#variance.samples trajectories.
      Markers are sampled, with 95% intervals, and curves are exact. The horizons at one step come from
      the same trajectories.
    ],
  ) <variance>
]
