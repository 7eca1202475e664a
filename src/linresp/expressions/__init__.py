"""Text to SymPy, and what can be said of one expression. It knows no SDE."""
