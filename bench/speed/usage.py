"""CPU time and memory, as /proc tells them."""

import contextlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

_TICKS = os.sysconf("SC_CLK_TCK")


class Cores(NamedTuple):
    subject: int
    load: int


@dataclass(frozen=True)
class Usage:
    cpu_seconds: float
    """Of the subject's whole process tree."""
    strangers_seconds: float
    """What other programs took of the subject's core."""
    stolen_seconds: float
    """For how long a virtual machine's host kept the subject's core from running."""
    load_busy: float
    """The share of the time for which the load's core was not idle."""


def watch(pid: int, cores: Cores) -> Callable[[], Usage]:
    """Starts counting. The function that it returns tells the usage since."""
    tree, subject, load = _tree_seconds(pid), _core(cores.subject), _core(cores.load)

    def since() -> Usage:
        subject_now, load_now = _core(cores.subject), _core(cores.load)
        used = _tree_seconds(pid) - tree
        busy, idle = load_now.busy - load.busy, load_now.idle - load.idle
        stolen = subject_now.stolen - subject.stolen
        strangers = subject_now.busy - subject.busy - used - stolen
        return Usage(used, strangers, stolen, busy / (busy + idle or 1))

    return since


def resident_bytes(pid: int) -> int:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024


class _CoreTime(NamedTuple):
    busy: float
    idle: float
    stolen: float


def _core(number: int) -> _CoreTime:
    line = re.findall(rf"^cpu{number} (.*)", Path("/proc/stat").read_text(), re.MULTILINE)[0]
    ticks = [int(field) for field in line.split()[:8]]
    idle = ticks[3] + ticks[4]
    return _CoreTime((sum(ticks) - idle) / _TICKS, idle / _TICKS, ticks[7] / _TICKS)


def _tree_seconds(root: int) -> float:
    parents, ticks = {}, {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):  # it has just ended
            fields = stat.read_text(errors="replace").rpartition(")")[2].split()
            pid = int(stat.parent.name)
            # User and system time, its own and that of children which have ended.
            parents[pid], ticks[pid] = int(fields[1]), sum(map(int, fields[11:15]))
    tree = [root]
    for member in tree:
        tree += [pid for pid, parent in parents.items() if parent == member]
    return sum(ticks.get(pid, 0) for pid in tree) / _TICKS
