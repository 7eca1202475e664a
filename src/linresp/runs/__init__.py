"""From settings or a plan to a result: at fixed settings, in rounds, or in shards."""
