# Snakemake reads this by itself, with or without --profile.
# Its default scheduler runs a solver that PuLP ships for x86 only, and so not for Apple silicon.
scheduler: greedy
