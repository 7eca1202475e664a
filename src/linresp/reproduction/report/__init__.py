"""The reproduction report: a run's tables become JSON, which the templates in paper/ typeset."""
