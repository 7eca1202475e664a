"""One file for each estimator, on a shared sampler and mergeable moments."""
