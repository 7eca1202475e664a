"""Figures, drawn from the tables alone."""


rule figures:
    input:
        **{table: f"{RESULTS}/tables/{table}.csv" for table in ALL_TABLES},
    output:
        images=[
            report(
                f"figures/{RUN}/{stem}.png",
                caption=f"../report/{figure}.rst",
                category="Figures",
                labels={"experiment": experiment, "figure": figure},
            )
            for experiment, stem, figure in FIGURES
        ],
        others=[
            f"figures/{RUN}/{stem}.{suffix}" for _, stem, _ in FIGURES for suffix in ("pdf", "csv")
        ],
    log:
        f"{RESULTS}/logs/figures.log",
    resources:
        mem_mb=1000,
        runtime=15,
    conda:
        ENVIRONMENT
    script:
        "../scripts/figures.py"


# It declares no files, so that it can never set off the simulations behind the committed tables.
rule redraw:
    log:
        "results/redraw.log",
    params:
        tables=PUBLISHED,
        figures=f"figures/{FULL_SCALE}",
        claims=PUBLISHED_CLAIMS,
        templates=str(TEMPLATES),
        pdf=PUBLISHED_PDF,
    localrule: True
    resources:
        mem_mb=1000,
        runtime=15,
    conda:
        ENVIRONMENT
    script:
        "../scripts/redraw.py"
