"""Merged results, fitted rates and provenance."""


rule tables:
    input:
        records=RESULT_FILES,
        screen=rules.screen.output if PLAN.screen_jobs() else [],
    output:
        **{
            table: report(
                f"{RESULTS}/tables/{table}.csv",
                caption="../report/table.rst",
                category="Tables",
                labels={"table": table},
            )
            for table in (*ALL_TABLES, "timings")
        },
    log:
        f"{RESULTS}/logs/tables.log",
    params:
        job=PLAN.tables_job(),
    resources:
        mem_mb=1000,
        runtime=15,
    conda:
        ENVIRONMENT
    script:
        "../scripts/tables.py"


rule start:
    output:
        record=f"{RESULTS}/start.json",
    log:
        f"{RESULTS}/logs/start.log",
    params:
        root=ROOT,
        name=RUN,
        seed=config["seed"],
        studies=PLAN.studies(),
        code=PLAN.code_digests(),
    priority: 30
    localrule: True
    resources:
        mem_mb=300,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/start.py"


rule provenance:
    input:
        start=rules.start.output.record,
        timings=rules.tables.output.timings,
    output:
        record=report(
            f"{RESULTS}/tables/provenance.json",
            caption="../report/provenance.rst",
            category="Tables",
            labels={"table": "provenance"},
        ),
    log:
        f"{RESULTS}/logs/provenance.log",
    localrule: True
    resources:
        mem_mb=300,
        runtime=5,
    conda:
        ENVIRONMENT
    script:
        "../scripts/provenance.py"
