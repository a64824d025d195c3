"""`edo-gateway schema`."""

import click

from edo_gateway.cli.output import print_json
from edo_gateway.server.schema import json_schema, reference_page


@click.command()
@click.option("--markdown", is_flag=True, help="Print the settings reference instead.")
def schema(markdown: bool) -> None:
    """Print the JSON Schema of the settings, for editors."""
    if markdown:
        click.echo(reference_page(), nl=False)
    else:
        print_json(json_schema())
