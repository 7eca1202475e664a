# Only for --software-deployment-method conda. Snakemake builds it in .snakemake/conda/, two
# folders below the checkout.
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r ../../requirements.lock
      - -e ../..
