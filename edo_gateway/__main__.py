"""`python -m edo_gateway` is the `edo-gateway` command."""

from edo_gateway.cli import main

main(prog_name="edo-gateway")
