"""The directives at the head of a batch script, in the syntax of each kind of queue."""

import math
import re
import shlex
from pathlib import Path

from pipeline.cluster.spec import ClusterSpec, Request
from tasks.errors import InputError

_PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "torque": "#PBS", "sge": "#$", "lsf": "#BSUB"}
# A generated directive is left out if it and one of the user's match the same pattern here.
_OVERRIDABLE = r"--mem\b", r"\b(select|nodes)=", r"rusage\[", r"\b(m_)?mem_free="


def clock(seconds: float) -> str:
    """Format a duration as HH:MM:SS, rounded up."""
    whole = math.ceil(seconds)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}"


def _mebibytes(size: float) -> int:
    """Convert bytes to MiB, rounding down so as never to ask for more than a node has."""
    return max(int(size // 2**20), 1)


def _slurm(spec: ClusterSpec, job: Request, name: str, logs: Path) -> list[str | None]:
    size = _mebibytes(job.memory / job.cores if job.per_core else job.memory)
    return [
        f"-J {name}",
        job.queue and f"-p {job.queue}",
        spec.account and f"-A {spec.account}",
        job.qos and f"--qos={job.qos}",
        "-n 1",
        f"--cpus-per-task={job.cores}",
        f"--mem{'-per-cpu' * job.per_core}=" + (f"{size}M" if size % 1024 else f"{size // 1024}G"),
        f"-t {clock(job.walltime)}",
        f"-o {shlex.quote(str(logs).replace('%', '%%') + f'/{name}-%j.log')}",
    ]


def _pbs(spec: ClusterSpec, job: Request, name: str, logs: Path) -> list[str | None]:
    size = _mebibytes(job.memory)
    if spec.kind == "torque":
        resources = [f"-l nodes=1:ppn={job.cores}", f"-l mem={size}mb"]
    else:
        resources = [f"-l select=1:ncpus={job.cores}:mem={size}MB"]
    return [
        f"-N {name}",
        job.queue and f"-q {job.queue}",
        spec.account and f"-A {spec.account}",
        *resources,
        f"-l walltime={clock(job.walltime)}",
        *(f"-o {shlex.quote(f'{logs}/')}", "-S /bin/bash", "-j oe"),
    ]


def _sge(spec: ClusterSpec, job: Request, name: str, logs: Path) -> list[str | None]:
    return [
        f"-N {name}",
        job.queue and f"-q {job.queue}",
        spec.account and f"-P {spec.account}",
        f"-l {spec.memory_resource}={_mebibytes(job.memory / job.cores)}M",
        f"-l h_rt={clock(job.walltime)}",
        *(f"-o {shlex.quote(f'{logs}/')}", "-S /bin/bash", "-j y", "-cwd"),
    ]


def _lsf(spec: ClusterSpec, job: Request, name: str, logs: Path) -> list[str | None]:
    size = _mebibytes(job.memory)
    return [
        f"-J {name}",
        job.queue and f"-q {job.queue}",
        spec.account and f'-P "{spec.account}"',
        f"-n {job.cores}",
        '-R "span[hosts=1]"',
        f'-R "rusage[mem={size}MB/host]"',
        f"-M {size}MB",
        f"-W {clock(60 * math.ceil(job.walltime / 60))[:-3]}",
        f"-o {shlex.quote(f'{logs}/{name}-%J.log')}",
    ]


def header(spec: ClusterSpec, job: Request, name: str, logs: Path) -> list[str]:
    """Return a job's directive lines: the generated ones, and then the user's."""
    if re.search(r"[\x00-\x1f\\]", str(logs)):
        raise InputError(f"log_directory: a queue cannot write to {str(logs)!r}; choose another")
    write = {"slurm": _slurm, "pbs": _pbs, "torque": _pbs, "sge": _sge, "lsf": _lsf}[spec.kind]
    directives = [re.sub(r"^#(SBATCH|PBS|BSUB|\$) +", "", line) for line in spec.directives]
    overridden = [p for p in _OVERRIDABLE if any(re.search(p, line) for line in directives)]
    generated = [
        line
        for line in write(spec, job, name, logs)
        if line and (line.startswith("-o ") or not any(re.search(p, line) for p in overridden))
    ]
    return [f"{_PREFIXES[spec.kind]} {line}" for line in (*generated, *directives)]
