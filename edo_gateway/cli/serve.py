"""`edo-gateway serve`."""

from pathlib import Path

import click
import uvloop

from edo_gateway.cli.options import config_option
from edo_gateway.server import serving


@click.command()
@config_option
def serve(config: Path | None) -> None:
    """Run the gateway. SIGHUP reloads its settings, and SIGTERM drains it."""
    uvloop.run(serving.serve(config))
