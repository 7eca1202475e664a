#import "common.typ": *
#let transport = data.transport

#if transport != none [
  #let (rows, cost) = transport

  = Transport coefficients

  The paper names mobility, shear viscosity and thermal conductivity as its uses, and computes none of
  them for many particles. *The claims of this section are ours, not the paper's.* @transport shows the
  coefficients against the size $N$. A _push_ is the finite $epsilon$ of a finite difference.
  #if rows.len() > 0 [
    Each value in @coefficients is a run to a tolerance, whose total error holds the biases of the step and
    of the push or window, and 95% of the sampling error.
  ]
  #if rows.any(row => row.warned) [*Those marked † came with a warning.*]

  #figure(
    placement: auto,
    plot-within(transport, "transport", 118mm),
    caption: [
      Coefficients against the size, profiles at the largest size, and the cost of a 95% sampling error. Our
      coefficients have total errors, and the other bars are 95% intervals.
    ],
  ) <transport>

  #if rows.len() > 0 [
    #let previous = (none, ..rows)
    #figure(
      placement: auto,
      ruled(
        ([Experiment], [Quantity], $N$, [Ours], [Estimator], [Others]),
        rows.zip(previous).map(((row, before)) => {
          let is-new(..keys) = before == none or keys.pos().any(key => before.at(key) != row.at(key))
          (
            if is-new("experiment") { raw(row.experiment.trim("transport-", at: start)) } else [],
            if is-new("experiment", "quantity") { row.quantity } else [],
            row.size,
            [#row.ours#if row.warned [ †]],
            raw(row.estimator),
            [#row.others.map(other => box[#other.value (#other.source)]).join[; ]],
          )
        }),
        size: 8pt,
        inset: (x: 3.5pt, y: 2.2pt),
        columns: 6,
        align: (column, _) => if column == 2 { right } else { left },
      ),
      caption: [
        Our values with their total errors, and those of others, with 95% intervals where they have any.
        #if transport.omitted > 0 [The last #transport.omitted rows are left out.]
      ],
    ) <coefficients>
  ]

  #if has("lj-") [
    *A liquid.* The particles have unit mass and friction, and a Lennard-Jones force that is shifted to 0 at
    its cutoff. The mobility is the response of their current when alternate particles are pushed in opposite
    directions. $U$ is the response of the mean of $p_x sin(2 pi y \/ L)$ to the force $sin(2 pi y \/ L)$ in a
    box of side $L$, and the viscosity is the density times $(1 \/ (2U) - 1)(L \/ 2 pi)^2$. The published values
    #source("blassel") were read from figures and have no error bars. Those of LAMMPS are from runs of ours at one step and
    one push, and their errors omit both biases. The others' viscosities follow from their $U$.
    #if "transport-simulated" in claims {
      outcome(
        "transport-simulated",
        holds: [We agree with LAMMPS within the errors, at every size that we share.],
        differs: [*We differ from LAMMPS* (@claims).],
        unresolved: [Some of our values miss LAMMPS's, by no more than chance allows (@claims).],
      )
    }
    #for row in rows.filter(row => row.apart != none and row.ours != none and row.quantity != "viscosity") [
      For the #row.quantity at $N$~=~#row.size, the two sources are #row.apart standard errors apart, and
      #if row.agreeing.len() == 2 [
        our error is too wide to choose.
      ] else if row.agreeing.len() == 1 [we agree only with #row.agreeing.first().] else [*we agree with neither*.]
    ]
  ]

  #if has("fpu-chain") [
    *A chain.* Unit masses between walls have the bond energy $r^2\/2 + beta r^4\/4$, and a heat bath at each
    end. The conductance is the response of the heat current to the baths' difference, and the profile is
    that of $p_i^2$. For $beta = 0$ the Lyapunov equation gives the exact conductance, which tends to
    $(3 - sqrt(5))\/4$ #source("rieder"): heat crosses a harmonic chain without scattering.
    #if "transport-exact" in claims {
      outcome(
        "transport-exact",
        holds: [Our samples agree with it.],
        differs: [*Our samples contradict it* (@claims).],
        unresolved: [Some of our samples miss it, by no more than chance allows (@claims).],
      )
    }
    #for one in transport.trends.filter(one => one.model == "fpu-chain") [
      In #box(raw(one.experiment)), from $N$~=~#one.sizes, the conductance
      #if one.trend == "level" [is level within its errors.] else [#one.trend to #one.ratio times its first value.]
    ]
    Under Fourier's law it would fall as $1\/N$.
  ]

  #if cost != none [
    *Which estimator?* We measure each one's variance on #cost.samples short trajectories of
    #box(raw(cost.model)), and count the operations that a given sampling error would take. The step
    (#cost.step), the horizon (#cost.horizon), the window (#cost.window) and the push $epsilon$ are fixed, and their
    biases are not charged. Only CLR pays for the burn-in (#cost.burn_in), since the others can run on. At
    $N$~=~#cost.largest the response is #listed(cost.values.map(one => [#box(one.value) (#typeset(one.name))])).
    CLR costs #cost.clr times as much as `windowed`, which has the same weight.
    #for one in cost.pushes [
      Against a finite difference at $epsilon$~=~#one.push, `windowed` is
      #if one.beaten.len() == 0 [never the cheaper] else [the cheaper at $N$~=~#listed(one.beaten)],
      and it costs #box(one.ratio) times as much at $N$~=~#cost.largest.
    ]
    #if "transport-cost" in claims {
      outcome(
        "transport-cost",
        holds: [For an average over particles, a finite difference's variance falls as $1\/(N epsilon^2)$, and a
          likelihood ratio's does not fall. So the paper's weight suits small systems, and responses that are linear only for small pushes.],
        differs: [Here a larger size favours the likelihood ratio.],
      )
    }
  ]
  #place.flush()
]
