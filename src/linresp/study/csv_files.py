"""`read_table`, where the manual shows it."""

from linresp.reproduction.study.csv_files import read_table

__all__ = ["read_table"]
