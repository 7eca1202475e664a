"""Answers without sampling noise."""


# These go first, since they also find any fault in a model or a method.
rule exact:
    output:
        record=f"{RESULTS}/exact/{{experiment}}.json",
    log:
        f"{RESULTS}/logs/exact/{{experiment}}.log",
    params:
        job=lambda wildcards: PLAN.job("exact", wildcards.experiment),
    priority: 20
    resources:
        mem_mb=2000,
        runtime=30,
    conda:
        ENVIRONMENT
    script:
        "../scripts/exact.py"
