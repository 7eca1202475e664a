"""Reproduce the paper: `snakemake --cores all`. See docs/reproduce.md."""

from snakemake.utils import min_version

min_version("9.11.8")


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/reruns.smk"
include: "workflow/rules/exact.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/estimate.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/verify.smk"
include: "workflow/rules/report.smk"


if IS_FULL_SCALE:

    include: "workflow/rules/publish.smk"


# A committed file could pass for up to date on a fresh clone, so the untracked ones are named too.
rule all:
    default_target: True
    input:
        tables=rules.tables.output,
        provenance=rules.provenance.output,
        figures=rules.figures.output,
        claims=rules.claims.output,
        pdf=rules.pdf.output,
        verdict=rules.verify.output,
        published=PUBLISHED_FILES if IS_FULL_SCALE else [],
