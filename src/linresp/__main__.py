"""`python -m linresp`."""

from linresp.cli import main

main()
