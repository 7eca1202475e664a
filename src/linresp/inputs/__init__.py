"""Reading what people write: numbers, names and YAML files. Imports neither SymPy nor NumPy."""

from linresp.inputs.values import (
    as_list,
    check_keys,
    parse_assignments,
    parse_choice,
    parse_count,
    parse_number,
    parse_positive,
    parse_run_name,
)
from linresp.inputs.yaml_file import read_yaml

__all__ = [
    "as_list",
    "check_keys",
    "parse_assignments",
    "parse_choice",
    "parse_count",
    "parse_number",
    "parse_positive",
    "parse_run_name",
    "read_yaml",
]
