"""The full-scale run's committed files. No other run has these rules."""


rule publish:
    input:
        rules.claims.input.tables,
    output:
        PUBLISHED_TABLES,
    log:
        f"{RESULTS}/logs/publish.log",
    localrule: True
    resources:
        mem_mb=300,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/publish.py"


rule publish_verdict:
    input:
        claims=rules.claims.output.table,
        pdf=rules.pdf.output.pdf,
    output:
        claims=PUBLISHED_CLAIMS,
        pdf=PUBLISHED_PDF,
    log:
        f"{RESULTS}/logs/publish_verdict.log",
    localrule: True
    resources:
        mem_mb=300,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/publish_verdict.py"
