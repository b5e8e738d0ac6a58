"""`python -m jaxnet`."""

from jaxnet._cli import main

main()
