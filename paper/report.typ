// The reproduction report. The workflow builds it from a run's tables: see docs/reproduce.md.
#import "common.typ": *

#let title = "Centred likelihood ratios for linear response: an independent reproduction"
#set document(title: title, date: none)
#set page(paper: "a4", margin: (x: 20mm, top: 18mm, bottom: 20mm), numbering: "1")
#set text(font: "New Computer Modern", size: 10pt, lang: "en", region: "gb")
#set par(justify: true, leading: 0.58em, spacing: 0.95em)
#set heading(numbering: "1.")
#set math.equation(numbering: "(1)", supplement: none)
#set figure(gap: 0.7em)
#set place(clearance: 1.3em)
#show heading: set text(size: 12pt)
#show heading: set block(above: 1.4em, below: 0.8em)
#show math.equation.where(block: false): box
#show raw: set text(size: 1.02em)
#show regex("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+"): power
#show figure.where(kind: table): set figure.caption(position: top)
#show figure.caption: it => block(width: 100%, sticky: it.position == top, align(left, text(size: 9pt)[
  *#it.supplement #context it.counter.display(it.numbering).* #it.body
]))
#show ref: it => if it.element != none and it.element.func() == math.equation {
  link(it.target, numbering("(1)", ..counter(math.equation).at(it.target)))
} else { it }

#align(center)[
  #text(size: 16pt, weight: "bold")[Centred likelihood ratios for linear response:\ an independent reproduction]

  Built by the `linresp` workflow from the tables of the run #raw(data.run)
]

#let count(outcome, one, many) = {
  let found = claims.values().filter(c => c.outcome == outcome).len()
  if found > 0 [#found #if found == 1 { one } else { many }]
}
#let tally = (
  count("holds", "holds", "hold"),
  count("differs", "differs", "differ"),
  count("unresolved", "is not resolved by this run", "are not resolved by this run"),
)
#let failed = claims.values().filter(c => c.fails).map(c => ["#c.title"])
#let theorems = ("consistency", "order-1", "order-2", "variance-1", "variance-2", "horizon")

#pad(x: 11mm, y: 2mm, text(size: 9.3pt)[
  *Abstract.* Plecháč, Stoltz and Wang #source("plechac") analyse the centred likelihood ratio (CLR) estimator of the
  linear response of a stochastic differential equation, and give it a form of second order in the
  time step. The method and its theory are theirs. We wrote the code anew from their text, without
  their involvement, and test it against expectations computed without sampling noise.
  #if claims.values().all(c => c.outcome == "holds") [All #claims.len() of our checks hold.] else [
    Of #claims.len() checks, #listed(tally.filter(phrase => phrase != none)).
  ]
  #if failed.len() > 0 [
    *The verification fails*, on #listed(failed).
  ] else if theorems.all(key => claims.at(key).outcome == "holds") [
    The results agree with the theorems on bias and variance.
  ] else [
    No result contradicts a theorem.
  ]
  #paired(
    "rate-",
    both: (
      holds: [The two rates that the paper fits depend on its steps, which it does not list; a correct
        code can give either, so we neither confirm nor refute them.],
      differs: [No range of steps gives either of the rates that the paper fits.],
    ),
    holds: order => [Some ranges of steps give the rate that the paper fits for Algorithm~#order.],
    differs: order => [No range of steps gives the rate that the paper fits for Algorithm~#order.],
  )
  We show that a symmetry makes Euler's scheme of second order on the paper's benchmark, and list four
  misprints. One section goes beyond the paper, to multiplicative noise and to cheaper estimators.
  #if data.transport != none [Another, whose claims are ours too, is on transport coefficients.]
])

#include "methods.typ"
#include "results.typ"
#include "euler.typ"
#include "extensions.typ"
#include "transport.typ"
#include "closing.typ"
