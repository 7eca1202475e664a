"""Reading what people write: numbers, names and YAML files. Imports neither SymPy nor NumPy."""

from linresp.inputs.values import as_list as as_list
from linresp.inputs.values import check_keys as check_keys
from linresp.inputs.values import parse_assignments as parse_assignments
from linresp.inputs.values import parse_choice as parse_choice
from linresp.inputs.values import parse_count as parse_count
from linresp.inputs.values import parse_number as parse_number
from linresp.inputs.values import parse_positive as parse_positive
from linresp.inputs.values import parse_run_name as parse_run_name
from linresp.inputs.yaml_file import read_yaml as read_yaml
