# An alternative to ./run for conda users: conda env create --file environment.yml
name: linresp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14  # Snakemake needs immutables, which has no wheel for 3.14.
  - click>=8.2
  - llvmlite>=0.45
  - matplotlib-base>=3.9
  - numpy>=2.0
  - pandas>=2.2.3
  - platformdirs>=4.0
  - pyyaml>=6.0
  - scipy>=1.14
  - sympy>=1.13
  - tqdm>=4.66
  - typst-py>=0.14
  - editables>=0.5
  - hatchling>=1.27
  - hypothesis>=6.100
  - mypy>=1.11
  - pandas-stubs>=2.2
  - pytest>=8.0
  - pytest-xdist>=3.6
  - ruff>=0.8
  - types-pyyaml>=6.0
  - types-tqdm>=4.66
  - pip
  - pip:
      # Snakemake and its plugins are not on conda-forge, and not every mirror has import-linter.
      - import-linter>=2.6
      - snakemake>=9.11.8,<9.28
      - snakemake-executor-plugin-slurm>=2.1
      - --editable .
