"""`python -m rbtofe`."""

from rbtofe.cli import main

main()
