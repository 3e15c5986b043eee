"""`python -m unlag`."""

from unlag.cli import main

main()
