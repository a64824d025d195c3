"""Where a gateway's time goes under a load, by py-spy."""

import subprocess
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from bench.programs import RunFailed, find_program

PROFILE_SECONDS = 5
_SHOWN = 25


def take_profile(pid: int, path: Path, load: Callable[[], object]) -> str:
    """Writes collapsed stacks to `path`, and returns the functions with the most time."""
    options = f"record --nonblocking --function --rate 400 --format raw -d {PROFILE_SECONDS}"
    command = [str(find_program("py-spy")), *options.split(), "--pid", str(pid), "-o", str(path)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as spy:
        load()
        complaint = spy.communicate()[1].decode()
    if spy.returncode:
        raise RunFailed(f"py-spy failed. It needs the right to trace a process.\n{complaint}")
    return f"{_summary(path.read_text())}\nAll stacks: {path}"


def _summary(stacks: str) -> str:
    own, within = Counter[str](), Counter[str]()
    for line in stacks.splitlines():
        stack, _, count = line.rpartition(" ")
        frames = stack.split(";")
        own[frames[-1]] += int(count)
        within.update(dict.fromkeys(frames, int(count)))
    total = own.total()
    rows = [f"{n / total:6.1%} {within[f] / total:6.1%}  {f}" for f, n in own.most_common(_SHOWN)]
    return "\n".join([f"   own  total  of {total} samples", *rows])
