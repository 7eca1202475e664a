"""What the workflow's scripts call. `config` and `plan` import neither SymPy nor NumPy."""
