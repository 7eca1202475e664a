"""Keeps `read_table` at the import path that the manual shows."""

from linresp.reproduction.study.csv_files import read_table

__all__ = ["read_table"]
