"""The paper's claims, judged on the run's tables."""


# It simulates only if a point disagrees with its exact value.
rule replicate:
    input:
        *rules.tables.output,
        *rules.provenance.output,
    output:
        table=f"{RESULTS}/tables/replications.csv",
    log:
        f"{RESULTS}/logs/replicate.log",
    params:
        jobs=PLAN.replication_jobs(),
    threads: 2
    resources:
        mem_mb=600,
        runtime=120,
    conda:
        ENVIRONMENT
    script:
        "../scripts/replicate.py"


# Snakemake deletes a failed job's output, so this rule only records, and `verify` fails.
rule claims:
    input:
        tables=[*rules.replicate.input, *rules.replicate.output],
        committed=[] if IS_FULL_SCALE else list(filter(os.path.exists, PUBLISHED_TABLES)),
    output:
        table=report(
            f"{RESULTS}/tables/claims.csv",
            caption="../report/claims.rst",
            category="Verdict",
            labels={"file": "claims"},
        ),
    log:
        f"{RESULTS}/logs/claims.log",
    resources:
        mem_mb=600,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/claims.py"


# It waits for the report and the published files, which are most wanted when a claim fails.
rule verify:
    input:
        claims=rules.claims.output.table,
        tables=rules.tables.output,
        screen=rules.screen.output if PLAN.screen_jobs() else [],
        pdf=f"{RESULTS}/report.pdf",
        published=PUBLISHED_FILES if IS_FULL_SCALE else [],
    output:
        verdict=f"{RESULTS}/verdict.txt",
        findings=f"{RESULTS}/findings.txt",
    log:
        f"{RESULTS}/logs/verify.log",
    params:
        studies=PLAN.studies(),
        figures=f"figures/{RUN}",
    localrule: True
    resources:
        mem_mb=600,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/verify.py"


# Snakemake's own closing lines come before this, so it is the last that the user sees.
onsuccess:
    if any(job.rule.name == "verify" for job in workflow.dag.jobs):
        text = Path(rules.verify.output.findings).read_text("utf-8")
        atexit.register(print, f"\n{text}", end="", file=sys.stderr)
