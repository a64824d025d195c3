"""`./run fuzz`: each parser under atheris, for a bounded time."""

import argparse
import importlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.fuzz import TARGETS

_LONGEST_INPUT = 2048
_SECONDS_PER_INPUT = 5


def main() -> int:
    parser = argparse.ArgumentParser(prog="./run fuzz", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--seconds", type=int, default=40, help="for each parser (default: 40)")
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be at least 1")
    passed = [_fuzz(name, options.seconds) for name in options.only]
    return 0 if all(passed) else 1


def _fuzz(name: str, seconds: int) -> bool:
    target = importlib.import_module(f"bench.fuzz.{name}")
    with tempfile.TemporaryDirectory(prefix="edo-fuzz-") as temporary:
        folder = Path(temporary)
        (corpus := folder / "corpus").mkdir()
        for number, seed in enumerate(target.SEEDS):
            (corpus / str(number)).write_bytes(seed)
        words = ("".join(f"\\x{byte:02x}" for byte in word) for word in target.WORDS if word)
        (folder / "words").write_text("".join(f'"{word}"\n' for word in words))
        # libFuzzer ends its process, so each parser gets one of its own.
        command = [
            *(sys.executable, "-m", "bench.fuzz.engine", name, str(corpus)),
            f"-dict={folder}/words",
            f"-artifact_prefix={folder}/found-",
            f"-max_total_time={seconds}",
            f"-max_len={_LONGEST_INPUT}",
            f"-timeout={_SECONDS_PER_INPUT}",
        ]
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode == 0 and (runs := re.search(r"Done (\d+) runs", done.stderr)):
            print(f"{name}: {int(runs[1]):,} inputs in {seconds} s, no fault", flush=True)
            return True
        print(f"{name}: FAILED\n{done.stdout[-3000:] or done.stderr[-3000:]}", flush=True)
        for found in folder.glob("found-*"):
            print(f"Add to SEEDS in bench/fuzz/{name}.py: {found.read_bytes()!r}", flush=True)
        return False


if __name__ == "__main__":
    sys.exit(main())
