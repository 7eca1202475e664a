"""Receipts decide what is rerun, in place of file times and the metadata in .snakemake/.

Snakemake has no hook for this, so two of its methods are replaced. It still works out what follows
from a rerun, and nothing is deleted before its job starts.
"""

import inspect
from collections import defaultdict

from snakemake import __version__ as snakemake_version
from snakemake.dag import DAG
from snakemake.jobs import Job
from snakemake.logging import logger
from snakemake.settings.types import RerunTrigger

from linresp.reproduction.study.receipts import Task


def misfits():
    """What the replacements rely on, and this Snakemake does not do."""
    if not inspect.iscoroutinefunction(getattr(DAG, "update_needrun", None)):
        yield "DAG.update_needrun"
    if not isinstance(getattr(Job, "output_mintime", None), property):
        yield "Job.output_mintime"
    # A method that is still there but no longer used would pass stale results without a word.
    source = inspect.getsource(inspect.getmodule(DAG))
    uses = ("self.update_needrun(", ".output_mintime", ".forcefiles", ".rerun_triggers")
    yield from (use for use in (*uses, ".is_main_process") if use not in source)


def stale_jobs(dag):
    """(rule, reason) → the jobs with stored results that cannot be used."""
    stale = defaultdict(list)
    for job in dag.jobs:
        if not dag.finished(job) and any(map(os.path.exists, job.output)):
            files = ([str(file) for file in group] for group in (job.input, job.output))
            task = Task(job.rule.name, dict(job.params.items()), *files, str(job.log[0]), SCRIPTS)
            if fault := task.fault():
                stale[task.rule, fault].append(job)
    return stale


with refusing():
    if misfit := next(misfits(), None):
        raise InputError(
            f"Snakemake {snakemake_version} has changed its internals ({misfit}), so the workflow "
            "cannot tell which results are out of date. Use ./run, or install a version that "
            "pyproject.toml allows: pip install '.[workflow]'."
        )


async def update_needrun(dag, *args, snakemake_s_own=DAG.update_needrun, **options):
    # Snakemake asks again later. A job that it starts elsewhere is forced already.
    if dag.workflow.is_main_process and not hasattr(dag, "stale_jobs"):
        dag.workflow.dag_settings.rerun_triggers = frozenset([RerunTrigger.MTIME])
        with refusing():
            dag.stale_jobs = stale_jobs(dag)
        for (_, fault), jobs in dag.stale_jobs.items():
            dag.forcefiles.update(file for job in jobs for file in job.output)
            first, *others = sorted(job.output[0] for job in jobs)
            more = f" (and {len(others)} like it)" if others else ""
            logger.info(f"Out of date: {first}{more}: {fault}.")
    await snakemake_s_own(dag, *args, **options)


async def no_time(job):
    return None


DAG.update_needrun = update_needrun
Job.output_mintime = property(no_time)
