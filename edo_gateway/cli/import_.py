"""`edo-gateway import`."""

import asyncio
import os
import shlex
from pathlib import Path

import click

from edo_gateway.cli.output import printable
from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import reading_through, write_new
from edo_gateway.core.findings import Finding

_COLUMN = 30


@click.group("import")
def import_() -> None:
    """Write a settings file from another gateway's."""


@import_.command("oauth2-proxy", options_metavar="")
@click.argument("words", nargs=-1, metavar="[FILE] [--output FILE] [-- FLAGS]")
@click.option(
    "--output",
    type=click.Path(path_type=Path),
    default="gateway.toml",
    show_default=True,
    metavar="FILE",
    help="The file to write. It must not exist.",
)
def oauth2_proxy(words: tuple[str, ...], output: Path) -> None:
    """Read oauth2-proxy's .cfg file, OAUTH2_PROXY_* variables and flags.

    The result never lets in more than they did. Nothing is contacted.

    Exits with 0 when the file is ready, 1 when it has lines marked DECIDE, and 2 when nothing
    could be written.
    """
    # `edo-gateway --help` loads this module too.
    from edo_gateway.importer.conversion import convert
    from edo_gateway.importer.options import Fate
    from edo_gateway.importer.reading import read_options
    from edo_gateway.server.loading import has_secret_beside

    if os.path.lexists(output):
        raise ConfigError(f"{output}: is already there; name another with --output")
    file = Path(words[0]) if words and not words[0].startswith("-") else None
    old = read_options(file, os.environ, words[1:] if file else words)
    conversion = convert(old, has_secret=has_secret_beside(output))
    findings = _checked(output, conversion.text())
    for finding in findings:
        if finding.level == "error":
            old.decide(finding.subject, finding.message)
    write_new(output, conversion.text().encode())

    for fate in Fate:
        lines = [
            f"{verdict.option:{_COLUMN}} {verdict.why}"
            + "; the routes are closed" * verdict.closes
            + _overriding(old.sources.get(verdict.option, []))
            for verdict in old.verdicts
            if verdict.fate is fate
        ]
        _print_section(fate.value, lines)
    warnings = [f"{each.subject}: {each.message}" for each in findings if each.level == "warning"]
    _print_section("Warnings", warnings)
    _print_section("When you switch", conversion.steps)
    is_ready = all(verdict.fate is not Fate.DECISION for verdict in old.verdicts)
    name = printable(shlex.quote(str(output)))
    then = "Next" if is_ready else "Settle each line marked DECIDE in it, then"
    click.echo(f"Wrote {name}. {then} run:\n\n  edo-gateway check --config {name}")
    raise SystemExit(0 if is_ready else 1)


def _checked(output: Path, text: str) -> list[Finding]:
    """What `check --offline` will say of the file, while that can still be written into it."""
    from edo_gateway.server.diagnosis import diagnose
    from edo_gateway.server.loading import load_settings

    try:
        with reading_through({output: text.encode()}):
            return asyncio.run(diagnose(load_settings(output, {}), None))
    except ConfigError as error:
        lines = dict.fromkeys(line.removeprefix(f"{output}: ") for line in str(error).split("\n"))
        return [Finding("error", "check", line) for line in lines]


def _overriding(sources: list[str]) -> str:
    return f" (from {sources[-1]}, over {' and '.join(sources[:-1])})" if sources[1:] else ""


def _print_section(heading: str, lines: list[str]) -> None:
    if lines:
        click.secho(heading, bold=True)
        click.echo("".join(f"  {printable(line)}\n" for line in lines))
