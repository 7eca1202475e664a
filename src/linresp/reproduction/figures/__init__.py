"""Figures in one style, each with the numbers that it shows."""
