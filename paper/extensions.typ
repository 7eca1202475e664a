#import "common.typ": *
#let (taylor, costs) = data

= A second-order weight for any noise

The paper's second-order weight does not cover a state-dependent $sigma$ in several variables. Our
`taylor` weight treats $dif Z = U dot dif W$ as one more component of the equation, and advances it by the
same Itô–Taylor step as $X$. With $K^j = sum_i sigma^(i j) partial_i$ and that step's own two-point
variables $V^(j k)$,
$
  Delta Y = U dot Delta W + 1/2 sum_(j, k) K^j U^k (Delta W^j Delta W^k + V^(j k))
  + h/2 (L U) dot Delta W.
$
It takes no correction term. To see why, write $A = F dot nabla$. The pair $(X, Z)$ is integrated with weak
order~2, and its generator maps $z f(x)$ to $z L f + A f$. Applying this twice at $z = 0$ gives
$ h^(-1) Q f = A f + h/2 (L A + A L) f + O(h^2). $
By @limit, the estimator's limit is the average of this under $mu_h = mu + O(h^2)$, taken at the solution
$f = poisson + h/2 theta + O(h^2)$ of the chain's Poisson equation, up to a constant. Three terms of order $h$ arise. The mean of
$L A poisson$ is zero, $A L poisson$ is $-A theta$, and the correction to $f$ contributes $+A theta$. They cancel,
and leave $rho + O(h^2)$. This argument is formal, as we do not bound the remainders, and we claim no
priority for the construction.

#if taylor == none { absent[this weight] } else [
  #outcome(
    "taylor-weight",
    holds: [The exact expectations bear it out on every model tried],
    differs: [*The exact expectations contradict it*],
    unresolved: [This run's exact expectations do not settle it],
  )
  (@weights and @taylor).

  #figure(
    placement: auto,
    ruled(
      ([Model], ..taylor.methods.map(raw)),
      taylor.rows.map(row => (raw(row.first()), ..row.slice(1))),
      columns: 5,
      align: (column, _) => if column == 0 { left } else { center },
      inset: (x: 7pt, y: 2.8pt),
    ),
    caption: [
      The local slope of the exact bias at the smallest steps. A dash marks a method that was not run,
      or does not apply.
    ],
  ) <weights>

  #figure(
    placement: auto,
    plot(taylor, "orders", width: 86%),
    caption: [
      The exact bias at an infinite horizon on the model #raw(taylor.model), and its local slope. Markers
      are the samples whose bias is at least four standard errors, less that of their finite horizon.
      Any gap in a curve is a change of sign.
    ],
  ) <taylor>
]

= Cost against accuracy

Bounded variance does not make CLR cheap. A longer trajectory reduces only its bias, so the error
$C_1 h^m + C_2\/T + C_3\/sqrt(s)$, minimised at a cost of $N s$ steps, falls as the cost to the power
$-m\/(3m + 1)$. The known remedy is to correlate $theta$ with only the recent part of the weight, over a
window $tau$. This `windowed` estimator has a variance of order $tau\/T$, for a bias that is exponentially
small in $tau$.

#if costs.len() == 0 { absent[the estimators' costs] } else [
  @cost compares the estimators at equal cost. Each is tuned by pilot runs that are charged to it, and
  never sees the answer. The baselines are the uncentred `lr`, the `green-kubo` formula for reversible
  dynamics, and a `finite-difference` of two paths with common noise.
  #for cost in costs.filter(cost => cost.best != none) [
    On #raw(cost.model), at a budget of #cost.budget steps, the smallest root-mean-square error over
    #cost.repeats repeats is #box(cost.best.error), for #box(raw(cost.best.name))#if cost.clr != none and cost.best.name != "clr" [,
    against #box(cost.clr) for `clr`].
    #if cost.better.len() > 0 [
      The 95% interval lies wholly below that of `clr` for #names(cost.better).
    ]
    #if cost.worse.len() > 0 [The interval lies wholly above that of `clr` for #names(cost.worse).]
    #if cost.clr != none and cost.better + cost.worse == () [No interval is clear of that of `clr`.]
  ]
  #let warned = costs.map(cost => cost.warned).flatten().dedup()
  #if warned.len() > 0 [Some repeats of #names(warned) raised a warning about their accuracy.]
  Cost is counted in steps, whose time differs between estimators.

  #figure(
    placement: auto,
    grid(columns: (49%,) * costs.len(), column-gutter: 2%, ..costs.map(c => plot(c, "cost", width: 100%))),
    caption: [
      Error against cost, with 95% intervals. The estimator `lr` is not centred, which matters only if
      the mean of $theta$ is not zero.
    ],
  ) <cost>
]
