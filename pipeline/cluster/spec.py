"""The keys of cluster.yaml. Resources only: nothing here can change an answer."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from tasks.errors import suggest

QUEUES = ("slurm", "pbs", "sge", "lsf")
_KINDS = ("local", *QUEUES, "existing")
_KEYS_OF = {
    "local": {"workers", "cores", "memory"},
    "queue": {
        *("jobs", "cores", "memory", "walltime", "queue", "account", "interface", "host", "tls"),
        *("prologue", "directives", "log_directory", "python", "coordinator"),
    },
    "existing": {"address", "scheduler_file", "tls"},
}
_SHARED_KEYS = {"kind", "timeout", "checkpoint_seconds"}


def _kind(value: Any) -> str:
    if (kind := str(value).strip().lower()) not in _KINDS:
        raise ValueError(f"unknown kind {value!r}; {suggest(value, _KINDS)}")
    return kind


def _seconds(value: Any) -> int:
    text, seconds = str(value).strip().lower(), 0.0
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        parts = zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(count or 0) * unit for count, unit in parts)
    elif span := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text):
        seconds = float(span[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[span[2][0]]
    if seconds < 1:
        raise ValueError(f"cannot tell how long {value!r} is; write HH:MM:SS, or a unit as in 90m")
    return int(seconds)


def _bytes(value: Any) -> int:
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([mgt])(i?b)?", str(value).strip().lower())
    if not size or float(size[1]) == 0:
        raise ValueError(f"cannot tell how much {value!r} is; write a unit, as in 8GB")
    return int(float(size[1]) * (1000 if size[3] == "b" else 1024) ** ("mgt".index(size[2]) + 2))


def _word(value: Any) -> str:
    if isinstance(value, bool) or not re.fullmatch(r"[\w.,:@/+=-]+", str(value).strip()):
        raise ValueError(f"{value!r} is not a single word; remove spaces and special characters")
    return str(value).strip()


def _one_line(value: str) -> str:
    if re.search(r"[\x00-\x1f]", value):
        raise ValueError(f"{value!r} spans lines; write it on one")
    return value


def _listed(value: Any) -> Any:
    return value.splitlines() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"got {str(value).lower()}; write a number")
    return value


def _address(value: str) -> str:
    if not re.fullmatch(r"((tcp|tls)://)?(\[[\w:.%]+\]|[\w.-]+):\d+", value.strip()):
        raise ValueError(f"cannot read {value!r}; write tls://HOST:PORT or tcp://HOST:PORT")
    return value.strip()


Count = Annotated[int, BeforeValidator(_number), Field(ge=1, le=100_000)]
Seconds = Annotated[float, BeforeValidator(_number), Field(ge=0, allow_inf_nan=False)]
Walltime = Annotated[int, BeforeValidator(_seconds)]
Memory = Annotated[int, BeforeValidator(_bytes)]
Word = Annotated[str, BeforeValidator(_word)]
Line = Annotated[str, AfterValidator(_one_line)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Certificates(_Section):
    ca: Line
    cert: Line
    key: Line


class Coordinator(_Section):
    """The job that `submit` sends. Memory and walltime default to a worker's."""

    cores: Count = 1
    memory: Memory | None = None
    walltime: Walltime | None = None


class ClusterSpec(_Section):
    kind: Annotated[
        Literal["local", "slurm", "pbs", "sge", "lsf", "existing"], BeforeValidator(_kind)
    ] = "local"
    workers: Count | None = None
    jobs: Count = 1
    cores: Count = 1
    memory: Memory | None = None
    walltime: Walltime | None = None
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    prologue: Annotated[list[str], BeforeValidator(_listed)] = []
    directives: Annotated[list[Line], BeforeValidator(_listed)] = []
    log_directory: Line = "bellmanlp-logs"
    python: Line | None = None
    coordinator: Coordinator = Coordinator()
    address: Annotated[str, AfterValidator(_address)] | None = None
    scheduler_file: Line | None = None
    tls: Certificates | bool | None = None
    timeout: Seconds | None = None
    checkpoint_seconds: Seconds = 30.0

    @property
    def patience(self) -> float:
        """How long to wait while there is no worker."""
        if self.timeout is not None:
            return self.timeout
        return 3600.0 if self.kind in QUEUES else 120.0

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        family = "queue" if self.kind in QUEUES else self.kind
        for key in sorted(self.model_fields_set - _KEYS_OF[family] - _SHARED_KEYS):
            twin = {"workers": "jobs", "jobs": "workers"}.get(key)
            fix = f"write {twin}" if twin in _KEYS_OF[family] else "remove it, or change kind"
            raise ValueError(f"{key}: does not apply to kind {self.kind}; {fix}")
        if family == "queue":
            for key, example in (("memory", "8GB"), ("walltime", "04:00:00")):
                if getattr(self, key) is None:
                    raise ValueError(f"{key}: a queue needs it; add, say, '{key}: {example}'")
            if self.interface and self.host:
                raise ValueError("host: give host or interface, not both")
        cores = max(self.cores, self.coordinator.cores)
        if self.kind == "sge" and cores > 1 and not any("-pe" in d for d in self.directives):
            raise ValueError(
                f"cores: SGE grants cores through a parallel environment; add '-pe NAME {cores}' "
                "to directives"
            )
        if family == "existing":
            if (self.address is None) == (self.scheduler_file is None):
                raise ValueError("address: give either address or scheduler_file")
            if not isinstance(self.tls, Certificates) and (self.tls or "tls:" in str(self.address)):
                raise ValueError("tls: give the files, as {ca: ..., cert: ..., key: ...}")
        return self
