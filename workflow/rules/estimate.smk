"""An estimate to a tolerance: for each value, one plan, its shards and their merge."""

ESTIMATE = "estimates/{experiment}/{value}"


rule plan:
    output:
        record=f"{RESULTS}/{ESTIMATE}/plan.json",
    log:
        f"{RESULTS}/logs/{ESTIMATE}/plan.log",
    params:
        job=lambda wildcards: PLAN.job("plan", wildcards.experiment, value=wildcards.value),
    priority: 15
    resources:
        mem_mb=2000,
        runtime=240,
    conda:
        ENVIRONMENT
    script:
        "../scripts/plan.py"


rule part:
    input:
        plan=rules.plan.output.record,
    output:
        record=f"{RESULTS}/{ESTIMATE}/{{part}}-of-{{parts}}.json",
    log:
        f"{RESULTS}/logs/{ESTIMATE}/{{part}}-of-{{parts}}.log",
    params:
        job=lambda wildcards: PLAN.job("plan", wildcards.experiment, value=wildcards.value),
    resources:
        mem_mb=1000,
        runtime=lambda wildcards, input: part_minutes(input.plan, int(wildcards.parts)),
    conda:
        ENVIRONMENT
    script:
        "../scripts/part.py"


rule merge:
    input:
        plan=rules.plan.output.record,
        parts=lambda wildcards: PLAN.parts(wildcards.experiment, wildcards.value),
    output:
        record=f"{RESULTS}/{ESTIMATE}/result.json",
    log:
        f"{RESULTS}/logs/{ESTIMATE}/result.log",
    params:
        job=lambda wildcards: PLAN.job("merge", wildcards.experiment, value=wildcards.value),
    resources:
        mem_mb=2000,
        runtime=60,
    conda:
        ENVIRONMENT
    script:
        "../scripts/merge.py"
