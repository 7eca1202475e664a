# Only for --software-deployment-method conda. The workflow adds the pins of requirements.lock and
# the checkout itself, whose place only it knows.
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
