"""From tables of estimates to rates, budgets and verdicts."""
