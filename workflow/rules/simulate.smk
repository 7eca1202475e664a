"""Monte Carlo runs, one core to a job."""


rule shard:
    output:
        shard=f"{RESULTS}/shards/{{experiment}}/h{{step}}/{{start}}-{{stop}}.json",
    log:
        f"{RESULTS}/logs/shards/{{experiment}}/h{{step}}/{{start}}-{{stop}}.log",
    params:
        job=lambda wildcards: PLAN.job("shard", wildcards.experiment, step=wildcards.step),
    resources:
        mem_mb=600,
        runtime=lambda wildcards: PLAN.minutes(wildcards.experiment),
    conda:
        ENVIRONMENT
    script:
        "../scripts/shard.py"


rule cost:
    output:
        record=f"{RESULTS}/cost/{{experiment}}/{{estimator}}.json",
    log:
        f"{RESULTS}/logs/cost/{{experiment}}/{{estimator}}.log",
    params:
        job=lambda wildcards: PLAN.job("cost", wildcards.experiment, estimator=wildcards.estimator),
    priority: 10
    resources:
        mem_mb=600,
        runtime=lambda wildcards: PLAN.minutes(wildcards.experiment),
    conda:
        ENVIRONMENT
    script:
        "../scripts/cost.py"


rule sweep:
    output:
        record=f"{RESULTS}/sweeps/{{experiment}}.json",
    log:
        f"{RESULTS}/logs/sweeps/{{experiment}}.log",
    params:
        job=lambda wildcards: PLAN.job("sweep", wildcards.experiment),
    priority: 10
    resources:
        mem_mb=1000,
        runtime=lambda wildcards: PLAN.minutes(wildcards.experiment),
    conda:
        ENVIRONMENT
    script:
        "../scripts/sweep.py"


rule sizes:
    output:
        record=f"{RESULTS}/sizes/{{experiment}}.json",
    log:
        f"{RESULTS}/logs/sizes/{{experiment}}.log",
    params:
        job=lambda wildcards: PLAN.job("sizes", wildcards.experiment),
    priority: 10
    resources:
        mem_mb=2000,
        runtime=240,
    conda:
        ENVIRONMENT
    script:
        "../scripts/sizes.py"


rule screen:
    output:
        record=f"{RESULTS}/screen.json",
    log:
        f"{RESULTS}/logs/screen.log",
    params:
        jobs=PLAN.screen_jobs(),
    resources:
        mem_mb=1000,
        runtime=120,
    conda:
        ENVIRONMENT
    script:
        "../scripts/screen.py"
