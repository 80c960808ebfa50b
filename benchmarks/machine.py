"""Cores, programs, and what /proc says of a process."""

import contextlib
import os
import platform
import re
import resource
import shutil
import sys
import time
from pathlib import Path

if sys.platform != "linux":
    sys.exit("The benchmarks pin processes to cores and read /proc, so they need Linux.")

_CORES = sorted(os.sched_getaffinity(0))
# Whatever is measured, gateway or reference, has one core to itself.
SERVER_CORE = {_CORES[-1]}
# For wrk, the store, the providers and this process.
OTHER_CORES = set(_CORES[:-1] or _CORES)


def prepare():
    """Keeps off the server's core, and allows the sockets that 500 orders in flight take."""
    os.sched_setaffinity(0, OTHER_CORES)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@contextlib.contextmanager
def on_server_core():
    """A process started inside stays there, with its threads and children."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, SERVER_CORE)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def program(name):
    """Its path, or None. Debian keeps nginx off a user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin")


def children(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def cpu_seconds(pid):
    """Of the process and its living descendants."""
    # The id that clock_getcpuclockid gives, which Python lacks. /proc counts only in hundredths.
    own = time.clock_gettime(~pid << 3 | 2)
    return own + sum(map(cpu_seconds, children(pid)))


def waited_cpu_seconds(pid):
    """Of the children, now ended, that the process and its living descendants have waited for."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    own = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return own + sum(map(waited_cpu_seconds, children(pid)))


def megabytes(pid, *, peak=False):
    """Resident, shared pages included."""
    field = "VmHWM" if peak else "VmRSS"
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6


def description():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": len(_CORES),
        "python": platform.python_version(),
        "load_before": round(os.getloadavg()[0], 2),
    }
