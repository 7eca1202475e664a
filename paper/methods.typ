#import "common.typ": *

= The problem

#together[
A diffusion on the torus is pushed by a small force $epsilon F$,
$ dif X = (b(X) + epsilon F(X)) dif t + sigma(X) dif W, $
and settles into a steady state $mu^epsilon$. We want the response of an observable $theta$, which is
$rho = partial_epsilon mu^epsilon (theta)$ at $epsilon = 0$. Mobilities and conductivities are of this
kind. If $L$ is the generator at $epsilon = 0$ and $poisson$ solves the Poisson equation
$L poisson = mu(theta) - theta$, then $rho = mu(F dot nabla poisson)$. That formula is of use only in a
few dimensions. Girsanov's theorem gives another, which needs nothing but unperturbed paths. With
$sigma U = F$,
$
  rho = lim_(T -> oo) EE[(1/T integral_0^T theta(X_t) dif t - mu(theta)) Z_T], quad
  Z_T = integral_0^T U(X_t) dot dif W_t.
$
The weight $Z_T$ has mean zero, so subtracting $mu(theta)$ leaves the expectation alone. It serves to
control the variance, which would otherwise grow in proportion to $T$.
]

#together[
The paper's benchmark has one variable of period 1, the potential $V = 1/2 cos 2 pi x$, and
$
  b = -V', quad sigma = sqrt(2), quad F = 1, quad theta = b, quad "for which" quad
  rho = I_0(1\/2)^(-2) - 1,
$ <benchmark>
where $I_n$ is a modified Bessel function. Our model file for it is `cosine`.
]

= Methods

#together[
*The estimators.* Each of $s$ trajectories takes $N$ steps of size $h$, up to the horizon $T = N h$. It
records the average $alpha$ of $theta$ and a discrete weight $Y$. The estimate is the ensemble's mean of
$(alpha - macron(alpha)) Y$, with $macron(alpha)$ the mean of $alpha$. We name a method by its scheme and
its weight. Algorithm~1 of the paper, `euler/plain`, joins the Euler–Maruyama step to
$Delta Y = U dot Delta W$. Algorithm~2, `taylor2/modified`, uses the Itô–Taylor step of weak order~2. With
$K = sigma partial_x$, its weight in one variable is
$ Delta Y = U (1 + h/(2 sigma) (K b - L sigma)) Delta W, $
and it adds to the estimate a _correction term_: $h\/2$ times the time average of
$F dot nabla theta$. The _uncorrected_ variant leaves that term out. The paper proves a bias
$O(h^m + T^(-1\/2))$ for Algorithm~$m$, and a variance that is bounded as $T$ grows. In several
variables, its second-order result needs a constant $sigma$.
]

#together[
*Exact expectations.* Orders of convergence are hard to read from noisy data, so we also compute what
the estimator tends to as $s -> oo$. One step defines the operators $P f = EE f(X_1)$ and
$Q f = EE[f(X_1) Delta Y]$. At an infinite horizon the estimator's mean is
$ mu_h (Q (I - P)^(-1) (theta - mu_h (theta))), $ <limit>
plus any correction term, where $mu_h$ is the chain's steady state. A finite horizon gives a recursion
in the same operators. We discretise them by Fourier collocation in space and the trapezoid rule
in the noise, and call the results _exact_; each carries an estimate of its own error. The value of $rho$
comes from a separate solver for the continuous dynamics.
]

*Sampling.* Every trajectory has its own random stream, fixed by the seed (#data.seed), the experiment
and its index. The methods and horizons at one $h$ use the same streams, so *points at one $h$ are
paired* and their errors move together. Points at different $h$ are independent. The state is held in
double or single precision, but in either mode the normal deviates are generated in single precision.
#if data.single == none [
  This run holds the state in double precision throughout.
] else [
  *This run uses single precision* for the #if data.single.experiments.len() == 1 [experiment] else [experiments]
  #names(data.single.experiments), and we test its effect below.
]

*Verdicts.* A claim _holds_, _differs_, or is _not resolved_ at the run's sample size, by fixed rules
that `linresp verify` applies to the tables. Orders are local slopes of the exact error at the smallest
steps. Sampled values are compared with the exact ones at the same finite horizon, through
$z$-scores whose limit allows for their number by Bonferroni's bound, which pairing does not affect.
