#import "common.typ": *
#let costs = data.costs

= Beyond the paper

#together[
*A second-order weight for any noise.* The paper's does not cover a state-dependent $sigma$ in several
variables. Our `taylor` weight treats $dif Z = U dot dif W$ as one more component of the equation, and
advances it by the same Itô–Taylor step as $X$. It needs no correction term. With $A = F dot nabla$, the
pair's generator maps $z f(x)$ to $z L f + A f$. The pair's weak order then gives
$ h^(-1) Q f = A f + h/2 (L A + A L) f + O(h^2). $
In @limit this is averaged at $f = poisson + h/2 theta + O(h^2)$. The mean of $L A poisson$ is zero, and
$A L poisson = -A theta$ cancels the correction to $f$, which leaves $rho + O(h^2)$. The argument is formal,
and we claim no priority for it.
#outcome(
  "taylor-weight",
  holds: [The exact expectations bear it out on every model tried (@claims).],
  differs: [*The exact expectations contradict it* (@claims).],
  unresolved: [This run does not test it.],
)
]

#if costs.len() > 0 [
  #let notes = (
    lr: [is not centred],
    green-kubo: [needs reversible dynamics],
    finite-difference: [takes two paths with common noise],
  )
  #let drawn = notes.keys().filter(name => costs.any(cost => name in cost.estimators))
  #let baselines = drawn.map(name => [#raw(name) #notes.at(name)])
  #figure(
    placement: auto,
    stack(..costs.map(cost => plot(cost, "cost", width: 84%))),
    caption: [
      Error against cost, with 95% intervals. Seconds are one core's, and include deriving each kernel,
      which dominates the short runs.
      #if baselines.len() > 0 [Of the baselines, #listed(baselines).]
    ],
  ) <cost>
]

*Time to an accuracy.* Bounded variance does not make CLR cheap. A longer trajectory reduces only its
bias, so even at the best $h$, $T$ and $s$ its error falls as the cost to the power $-m\/(3m + 1)$. The
known remedy, `windowed`, correlates $theta$ with only the recent part of the weight. The `path-kernel`
estimator #source("ni") adds a damped tangent, and also takes parameters of $sigma$. With `+controls`, $theta$ gives
way to $theta + L g$ for a fitted approximation $g$ of $poisson$, and the mean of $F dot nabla g$ is added back.
#if costs.len() == 0 { absent[the estimators' costs] } else [
  @cost compares the estimators. Pilot runs, which are charged to each and never see the answer, choose
  its step, and for CLR its horizon too.
  #let spent(row) = if row.seconds == none [#box(row.steps) steps] else [#box(row.seconds)~s]
  #for cost in costs.filter(cost => cost.clr != none or cost.best != none) [
    On #raw(cost.model),
    #if cost.clr != none [
      CLR reaches an error of #box(cost.clr.error) in #spent(cost.clr), and
      #if cost.best == none [no estimator is clearly better.]
    ]
    #if cost.best != none [
      #box(raw(cost.best.name)) reaches #box(cost.best.error) in #spent(cost.best).
    ]
  ]
  #if data.catching_up != none [
    To close such a gap, CLR would need about #box(data.catching_up) times its steps, even if its error
    fell as fast as the power $-1\/2$.
  ]
  #let warned = costs.map(cost => cost.warned).flatten().dedup()
  #if warned.len() > 0 [Some repeats of #names(warned) warned about their accuracy.]
  #let biased = costs.map(cost => cost.biased).flatten().dedup()
  #if biased.len() > 0 [The errors of #names(biased) include a bias that the tuning accepts for less noise.]
  These models have few variables, where $g$ is easy to fit; with many, expect less.
]

*Applications.* The software also gives a mobility or a conductance directly, as the total derivative
of a mean current, and takes unbounded variables and Langevin dynamics.
#outcome(
  "sweeps",
  holds: [This run's applications agree with their known answers (@claims).],
  differs: [This run's applications show a gap (@claims), which may be the step's bias.],
)
