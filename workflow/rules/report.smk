"""The reproduction report."""


rule pdf:
    input:
        tables=rules.claims.input.tables,
        figures=rules.figures.output.others,
        template=TEMPLATES / "report.typ",
        sections=sorted(TEMPLATES.glob("*.typ")),
    output:
        pdf=report(
            f"{RESULTS}/report.pdf",
            caption="../report/pdf.rst",
            category="Verdict",
            labels={"file": "report"},
        ),
    log:
        f"{RESULTS}/logs/pdf.log",
    resources:
        mem_mb=1000,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/pdf.py"
