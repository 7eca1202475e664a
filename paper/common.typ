// The run's data, and what the sections share. Strings from the data are shown, never evaluated.
#let data = json("data.json")
#let claims = data.claims

// Prose that states an outcome goes through this, so it follows the computed verdict.
#let outcome(key, holds: none, differs: none, unresolved: none) = (
  holds: holds,
  differs: differs,
  unresolved: unresolved,
).at(claims.at(key).outcome)

// The same for a pair of claims, one to each algorithm. If they agree they share a sentence.
#let paired(stem, both: (:), ..each) = {
  let verdicts = (1, 2).map(order => claims.at(stem + str(order)).outcome)
  if verdicts.first() == verdicts.last() and verdicts.first() in both {
    both.at(verdicts.first())
  } else {
    let sentences = each.named()
    let said = verdicts.enumerate(start: 1).filter(((_, verdict)) => verdict in sentences)
    said.map(((order, verdict)) => sentences.at(verdict)(order)).join[ ]
  }
}

// The claims are plain text, written for a terminal too. This sets their symbols as mathematics.
#let typeset(plain) = {
  show regex("\\b[hTzO]\\b|[ραε]"): it => math.equation(symbol(it.text))
  plain.replace(" = ", "\u{a0}=\u{a0}").replace(regex(" [12]$"), m => "\u{a0}" + m.text.last())
}
#let measured(key) = typeset(claims.at(key).measured)

#let raised = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹".clusters().zip("−0123456789".clusters()).to-dict()
#let power(it) = super(typographic: false, size: 0.7em, it.text.clusters().map(c => raised.at(c)).join())

#let listed(items) = items.join(", ", last: " and ")
#let names(items) = listed(items.map(name => box(raw(name))))
#let plot(part, kind, ..size) = image(part.figures.at(kind) + ".pdf", ..size)
// At the text's width, unless it would then be taller than this.
#let plot-within(part, kind, height) = layout(room => {
  let is-tall = measure(plot(part, kind, width: room.width)).height > height
  if is-tall { plot(part, kind, height: height) } else { plot(part, kind, width: 100%) }
})
#let absent(what) = emph[This run has no experiment for #what.]

#let ruled(header, rows, size: 8.5pt, ..options) = {
  set text(size: size)
  set par(justify: false, leading: 0.45em)
  table(
    stroke: none,
    inset: (x: 4pt, y: 2.8pt),
    ..options,
    table.hline(stroke: 0.7pt),
    table.header(..header),
    table.hline(stroke: 0.4pt),
    ..rows.flatten(),
    table.hline(stroke: 0.7pt),
  )
}

// Whether the section on transport has a model whose name starts so.
#let has(model) = data.transport != none and data.transport.rows.any(row => row.model.starts-with(model))

// The references that this run's text cites, in order. Their entries are in closing.typ.
#let cited = ("plechac", "ni", ..if has("lj-") { ("blassel",) }, ..if has("fpu-chain") { ("rieder",) })
#let source(key) = [[#(cited.position(other => other == key) + 1)]]

#let mean(x) = $lr(chevron.l #x chevron.r)$
#let poisson = $hat(theta)$

// No page break, and so no figure, can come between an equation and the line that leads to it.
// The equation is set as that paragraph's last line, which is never left alone. The text may break
// anywhere else, and so fills whatever room the figures leave.
#let together(body) = for part in body.children {
  if part.func() == math.equation and part.block {
    linebreak()
    box(width: 100%, inset: (top: 0.37em), part)
    parbreak()
  } else { part }
}
