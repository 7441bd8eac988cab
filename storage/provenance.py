"""What produced a point: package versions and the kind of machine. No names, paths or keys."""

import os
import platform
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from storage.format import Record

_PACKAGES = "bellmanlp numpy scipy numba llvmlite highspy dask distributed zarr"


def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.split(":", 1)[1].strip()
    return platform.processor() or platform.machine()


@cache
def environment() -> Record:
    """Return the package versions and the machine's description that are stored with a point."""
    versions = {"python": platform.python_version()}
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    machine = {
        "system": platform.system(),
        "architecture": platform.machine(),
        "processor": processor(),
        "cpus": os.cpu_count(),
    }
    return {"versions": versions, "machine": machine}
