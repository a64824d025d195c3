"""`./run bench`. It exits 1 if a case could not be measured; a missed target is only shown."""

import argparse
import os
import signal
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from bench.nginx import start_app
from bench.programs import RunFailed, programs
from bench.provider import start_provider
from bench.speed import decisions, features, footprint, machine, page, proxying, tables
from bench.speed.chart import chart
from bench.speed.figures import Figure, Series
from bench.speed.report import details_table, targets_table
from bench.speed.stage import Plan, Stage
from tests.support.programs import ROOT

CASES: dict[str, Callable[[Stage], list[Figure]]] = {
    "one-session": proxying.one_session,
    "1000-sessions": proxying.thousand_sessions,
    "100000-sessions": features.many_sessions,
    "rules": features.rules,
    "one-connection": proxying.one_connection,
    "upload": proxying.upload,
    "download": proxying.download,
    "forward-auth": features.forward_auth,
    "sign-in": proxying.sign_ins,
    "credentials": features.credentials,
    "evaluations": decisions.evaluations,
    "search": decisions.search,
    "tables": tables.table_rights,
    "start": footprint.start,
    "store": footprint.store_size,
}
_ROUNDS = 5


@dataclass
class Results:
    figures: list[Figure] = field(default_factory=list)
    measured: dict[str, list[Series]] = field(default_factory=dict)
    failed: list[str] = field(default_factory=list)


def main() -> None:
    options = _options()
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _frame: sys.exit(128 + number))
    machine.require_programs(postgres="tables" in options.only)
    profiles = Path(tempfile.mkdtemp(prefix="edo-profiles-")) if options.profile else None
    plan = Plan(machine.claim_cores(), options.rounds, options.seconds, profiles)
    results = _measure(options.only, plan)
    report = _report(results, plan)
    print(f"\n{report}")
    if results.failed:
        raise RunFailed(f"\nFAILED, as told above: {', '.join(results.failed)}")
    if options.write_docs:
        one, thousand = results.measured["one-session"], results.measured["1000-sessions"]
        picture = chart({"One session": one, "1,000 sessions": thousand})
        page.rewrite(ROOT / "docs/performance.md", report, picture)


def _measure(cases: list[str], plan: Plan) -> Results:
    results = Results()
    with programs() as shared:
        _keep_bytecode(shared.new_folder("bytecode"))
        app, provider = start_app(shared), start_provider(shared)
        for case in cases:
            print(f"{case} ...", end=" ", file=sys.stderr, flush=True)
            began = time.monotonic()
            try:
                with programs() as own:
                    stage = Stage(case, plan, own, app, provider)
                    results.figures += CASES[case](stage)
            except (RunFailed, OSError) as failure:
                results.failed.append(case)
                print(f"FAILED\n{str(failure) or repr(failure)}\n", file=sys.stderr)
            else:
                results.measured[case] = stage.measured
                print(f"{time.monotonic() - began:.0f} s", file=sys.stderr)
    return results


def _keep_bytecode(folder: Path) -> None:
    """An installed gateway starts from compiled files, even where this shell writes none."""
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder)


def _report(results: Results, plan: Plan) -> str:
    parts = [targets_table(results.figures)] if results.figures else []
    parts += [details_table(results.measured)] if any(results.measured.values()) else []
    setting = f"Medians of {plan.rounds} × {plan.seconds} s. {machine.description()}"
    return "\n\n".join([*parts, textwrap.fill(setting, 100, break_on_hyphens=False)])


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="./run bench",
        description="Measures the gateway beside Apache mod_auth_openidc and bare nginx.",
        epilog=f"Cases: {', '.join(CASES)}",
    )
    add = parser.add_argument
    add("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE", help="these cases")
    add("--rounds", type=_count, default=2 * _ROUNDS, help="rounds of each case (%(default)s)")
    add("--seconds", type=_count, default=1, help="a subject's turn in a round (%(default)s)")
    add("--profile", action="store_true", help="also profile the gateway under each load")
    add("--write-docs", action="store_true", help="put the figures in docs/performance.md")
    options = parser.parse_args()
    if options.write_docs and (options.only != list(CASES) or options.rounds < _ROUNDS):
        parser.error(f"--write-docs needs every case, and at least {_ROUNDS} rounds")
    return options


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 300):
        raise argparse.ArgumentTypeError("write a whole number from 1 to 300")
    return int(text)


if __name__ == "__main__":
    try:
        main()
    except RunFailed as failure:
        sys.exit(str(failure))
