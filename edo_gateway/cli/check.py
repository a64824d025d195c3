"""`edo-gateway check`."""

import asyncio
import os
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import click

from edo_gateway.cli.options import config_option, json_option
from edo_gateway.cli.output import print_json, printable
from edo_gateway.cli.running import lacks_store, reached_store
from edo_gateway.config.errors import ConfigError
from edo_gateway.core.findings import Finding
from edo_gateway.server.diagnosis import diagnose
from edo_gateway.server.loading import load_settings
from edo_gateway.server.telemetry.logs import configure_logging

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}
_TOLD_AS_FINDINGS = {"provider_fetch_failed", "database_unavailable", "store_unavailable"}


@click.command(short_help="Check the settings, store, providers and upstreams.")
@config_option
@click.option("--offline", is_flag=True, help="Only validate; contact nothing.")
@json_option
def check(config: Path | None, offline: bool, as_json: bool) -> None:
    """Validate the settings, then try the store, providers and upstreams."""
    try:
        findings = asyncio.run(_look(config, offline=offline))
    except ConfigError as error:
        if not as_json:
            raise
        print_json({"ok": False, "findings": [asdict(Finding("error", "settings", str(error)))]})
        sys.exit(2)
    is_well = all(finding.level != "error" for finding in findings)
    if as_json:
        print_json({"ok": is_well, "findings": [asdict(finding) for finding in findings]})
    for finding in () if as_json else findings:
        level = click.style(f"{finding.level:8}", fg=_COLOURS[finding.level])
        click.echo(f"{level}{printable(finding.subject)}: {printable(finding.message)}")
    sys.exit(0 if is_well else 1)


async def _look(config: Path | None, *, offline: bool) -> list[Finding]:
    settings = load_settings(config)
    configure_logging(settings.log_format, None, _TOLD_AS_FINDINGS)
    if offline:
        return await diagnose(settings, None)
    if not lacks_store(settings):
        async with reached_store(settings) as store:
            return await diagnose(settings, store)
    # A check leaves nothing behind, so the embedded server is tried in a folder of its own.
    note = _about_to_be_made(settings.data_dir)
    with tempfile.TemporaryDirectory(prefix="edo-") as folder:
        async with reached_store(settings.model_copy(update={"data_dir": Path(folder)})) as store:
            return [*await diagnose(settings, store), note]


def _about_to_be_made(data_dir: Path) -> Finding:
    place = data_dir.absolute()
    nearest = next(each for each in (place, *place.parents) if each.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ConfigError(f"data_dir: {place} cannot be used ({nearest} cannot be written)")
    return Finding("ok", "data_dir", f"{place} holds no store yet; `serve` will make one")
