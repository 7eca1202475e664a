"""Reasons to doubt a run: one file for each kind."""
