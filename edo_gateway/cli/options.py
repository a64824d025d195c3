"""The options that several commands take."""

from pathlib import Path

import click

from edo_gateway.config.environment import CONFIG_VARIABLE

config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    envvar=CONFIG_VARIABLE,
    metavar="FILE",
    help=f"The settings file (or ${CONFIG_VARIABLE}). Without one, only EDO_* variables count.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
