# snakemake --profile workflow/profiles/slurm [--configfile config/paper.yaml]
# Each rule states its own memory and time. If your site needs an account or a partition, add
#   --default-resources slurm_account=NAME slurm_partition=NAME
# See docs/cluster.md.
executor: slurm
jobs: 200
local-cores: 1
latency-wait: 60
retries: 1
rerun-incomplete: true
keep-going: true
