"""`edo-gateway init`."""

import json
import os
import secrets
import shlex
from pathlib import Path

import click

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import write_new

_TEMPLATE = """\
listen = "127.0.0.1:8080"

# Where browsers reach the gateway. Register this plus /return as the client's redirect URI.
public_url = {public_url}

{secrets}

# Sessions live in an embedded store under ./data. To share them between machines:
# [store]
# url = "redis://127.0.0.1:6379/0"

[[providers]]
name = "main"
issuer = {issuer}
client_id = {client_id}
client_secret = "replace me"  # or client_secret_file

# Everything under /ui needs a signed-in user. The app gets the user in X-Edo-User.
[[routes]]
path = "/ui"
upstream = {upstream}
# allow = '"admins" in subject.properties.groups'
"""
_FRESH_SECRET = """\
# Seals the sessions. Keep it private; without it, everybody is signed out.
secrets = ["{secret}"]"""
_KEPT_SECRET = "# The sessions and keys in ./data stay sealed with data/secret. Keep it private."


def _secrets_for(config: Path) -> str:
    from edo_gateway.server.loading import has_secret_beside

    if has_secret_beside(config):
        return _KEPT_SECRET
    return _FRESH_SECRET.format(secret=secrets.token_hex(32))


@click.command()
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    default="gateway.toml",
    show_default=True,
    metavar="FILE",
    help="The file to write.",
)
@click.option("--public-url", default="http://127.0.0.1:8080", help="The gateway's own address.")
@click.option("--issuer", default="https://idp.example.org", help="The provider's issuer URL.")
@click.option("--client-id", default="edo-gateway", help="The client's id at the provider.")
@click.option("--upstream", default="http://127.0.0.1:9000", help="The app's address.")
def init(config: Path, **values: str) -> None:
    """Write a short settings file.

    It gets a fresh secret, unless the data folder beside it already has one.
    """
    quoted = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    if os.path.lexists(config):
        raise ConfigError(f"{config}: is already there; name another with --config")
    write_new(config, _TEMPLATE.format(secrets=_secrets_for(config), **quoted).encode())
    name = shlex.quote(str(config))
    click.echo(
        f"Wrote {name}. Fill in your provider and your app, then run:\n\n"
        f"  edo-gateway check --config {name}\n"
        f"  edo-gateway serve --config {name}"
    )
