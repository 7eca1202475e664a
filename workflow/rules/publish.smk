"""The full-scale run's committed tables. No other run has this rule."""


rule publish:
    input:
        *rules.tables.output,
        *rules.provenance.output,
    output:
        [f"{PUBLISHED}/{table}.csv" for table in (*TABLES, "timings")],
        f"{PUBLISHED}/provenance.json",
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
