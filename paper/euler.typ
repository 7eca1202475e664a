#import "common.typ": *
#let (grid: sampled, euler) = data

= Why Euler's scheme is of second order on the benchmark

#together[
*The general coefficient.* Take one variable and $sigma = sqrt(2)$. The plain weight is the exact
derivative in $epsilon$ of the log-likelihood of Euler's chain, so @limit equals
$partial_epsilon mu_h^epsilon (theta)$. It is therefore enough to expand the perturbed chain's steady
state in $h$, and to differentiate last. Until then $b$, $L$, $mu$ and $poisson$ are those of the perturbed
drift. Taylor's formula gives $P = I + h L + h^2 A_2 + h^3 A_3 + dots$, and so a steady density
$p + h p_1 + h^2 p_2 + dots$, with
$
  A_k = 1/k! sum_(j=0)^k binom(k, j) b^j partial_x^(2k - j), quad
  L^* p_1 = -A_2^* p, quad L^* p_2 = -A_2^* p_1 - A_3^* p,
$ <series>
where $p_1$ and $p_2$ have integral zero. Hence $integral theta p_1 = -integral (L poisson) p_1 = mu(A_2 poisson)$. Now
$A_2 = 1/2 L^2 - 1/2 (L b) partial_x - b' partial_x^2$, and $mu$ annihilates the range of $L$. The bias is thus
$c_1 h + c_2 h^2 + O(h^3)$, where for any $b$, $F$ and $theta$
$ c_1 = -partial_epsilon J quad "at" epsilon = 0, quad "with" quad J = mu(1/2 (L b) poisson' + b' poisson''). $ <general>
]

#together[
*The mobility.* Let $F = 1$, and let $theta$ be the drift. The steady flux $v = b p - p'$ is constant and
equals $mu(b)$. The function $w = 1 + poisson'$ has integral 1 and solves $w' + b w = v$, so that
$(p w)' = v(p - w)$. Since $mu(L b) = 0$, we may put $w$ for $poisson'$ in $J$. Two integrations by parts then give
$ J = 1/2 integral b' (v w + v p - b p w) = v/2 integral (b'(p + w) + 1/2 b^2 (p - w)). $
For a gradient drift $-V'$, the flux vanishes at $epsilon = 0$ and its derivative is $1 + rho$. So the
last integral is needed at $epsilon = 0$ only, where $p prop e^(-V)$ and $w prop e^V$. There
$integral b' p = -integral b^2 p$ and $integral b' w = integral b^2 w$, which leaves
$ c_1 = (1 + rho)/4 (mean(V'^2)_- - mean(V'^2)_+), $ <symmetry>
with $mean(dot)_(plus.minus)$ the average under the density proportional to $e^(plus.minus V)$. *A cosine changes
sign under a shift by half its period.* That shift exchanges the two averages, so $c_1 = 0$ on the benchmark @benchmark. A
potential whose wells and barriers differ in shape has in general $c_1 != 0$, and Euler's usual order.
]

#together[
*The next coefficient* is $c_2 = partial_epsilon integral theta p_2$. For $V = a cos 2 pi x$, and with
$r = I_1(a) \/ I_0(a)$, the solution of @series gives
$ c_2 = (2 pi)^4 / (144 I_0(a)^2) (17 a^2 - 22 a r + 9 a^2 r^2 + 16 a^3 r), $ <second>
which is #euler.predicted at $a = 1\/2$. We found this closed form by matching numerical solutions of
@series, and have not proved it. The test suite checks it at other amplitudes, and checks @general and
@symmetry against the exact solver on a potential without the symmetry.
#if euler.measured != none [
  In this run's tables the exact bias at $h$~=~#euler.measured.step is
  #euler.measured.ratio~$h^2$, which
  #if euler.measured.agrees [agrees] else [is not within 1% of that]
  (@slopes).
]
The benchmark therefore cannot show that the bound $O(h)$ is sharp; that takes a model without the
symmetry.
]

#if euler.measured != none [
  #figure(
    placement: auto,
    plot(sampled, "slopes", width: 78%),
    caption: [
      The benchmark's exact bias at an infinite horizon, and its local slope. Markers are samples, less
      the exact bias of their finite horizon.
    ],
  ) <slopes>
]
