"""The keys of cluster.yaml. Resources only: nothing here can change an answer."""

import re
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pipeline.paths import as_path, refuse_url
from tasks.errors import InputError, nearest, suggest

QUEUES = ("slurm", "pbs", "torque", "sge", "lsf")
_KINDS = ("local", *QUEUES, "existing")
_KEYS_OF = {
    "local": {"workers", "cores", "memory"},
    "queue": {
        *("jobs", "cores", "memory", "walltime", "queue", "account", "interface", "host", "tls"),
        *("prologue", "directives", "log_directory", "python", "coordinator"),
        *("qos", "memory_per_core", "memory_resource"),
    },
    "existing": {"address", "scheduler_file", "tls"},
}
_SHARED_KEYS = {"kind", "timeout", "checkpoint_seconds"}
_ONLY_FOR = {"qos": "slurm", "memory_resource": "sge"}
#: Slurm's names for our keys.
ALIASES = {
    "time": "walltime",
    "partition": "queue",
    "cpus-per-task": "cores",
    "mem": "memory",
    "mem-per-cpu": "memory_per_core",
}


def _kind(value: Any) -> str:
    if (kind := str(value).strip().lower()) not in _KINDS:
        raise ValueError(f"unknown kind {value!r}; {suggest(value, _KINDS)}")
    return kind


def _seconds(value: Any) -> int:
    """Parse a duration such as 1-12:00:00 or 90m."""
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
    """Parse a size. GB counts in thousands, while G and GiB count in 1,024s."""
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([mgt])(i?b)?", str(value).strip().lower())
    if not size or float(size[1]) == 0:
        raise ValueError(f"cannot tell how much {value!r} is; write a unit, as in 8GB")
    return int(float(size[1]) * (1000 if size[3] == "b" else 1024) ** ("mgt".index(size[2]) + 2))


def _as_slurm_reads(word: str, value: Any) -> Any:
    """Rewrite the value of one of Slurm's keys so that it means here what it means to Slurm.

    Slurm takes a bare time for minutes and a bare size for MiB, and counts sizes in 1,024s.
    """
    text = str(value).strip().lower()
    if word == "time":
        if days := re.fullmatch(r"\d+-\d+(:\d\d)?", text):
            return text + ":00" * (1 if days[1] else 2)
        if minutes := re.fullmatch(r"(\d+)(?::(\d\d))?", text):
            return f"{60 * int(minutes[1]) + int(minutes[2] or 0)}s"
    if word.startswith("mem") and (size := re.fullmatch(r"([\d.]+) ?(?:([mgt])b?)?", text)):
        return size[1] + (size[2] or "m")
    return value


def _word(value: Any) -> str:
    if isinstance(value, bool) or not re.fullmatch(r"[\w.,:@/+=-]+", str(value).strip()):
        raise ValueError(f"{value!r} is not a single word; remove spaces and special characters")
    return str(value).strip()


def _one_line(value: str) -> str:
    if re.search(r"[\x00-\x1f]", value):
        raise ValueError(f"{value!r} spans lines; write it on one")
    return value


def _expand_path(value: str) -> str:
    try:
        refuse_url("the path", value)
        return str(as_path("the path", value)) if re.search("^~|[$]", value) else value
    except InputError as error:
        raise ValueError(str(error).removeprefix("the path: ")) from None


def _as_lines(value: Any) -> Any:
    return value.splitlines() if isinstance(value, str) else value


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"got {str(value).lower()}; write a number")
    return value


def _address(value: str) -> str:
    if not re.fullmatch(r"((tcp|tls)://)?(\[[\w:.%]+\]|[\w.-]+):\d+", value.strip()):
        raise ValueError(f"cannot read {value!r}; write tls://HOST:PORT or tcp://HOST:PORT")
    return value.strip()


Count = Annotated[int, BeforeValidator(_refuse_bool), Field(ge=1, le=100_000)]
Seconds = Annotated[float, BeforeValidator(_refuse_bool), Field(ge=0, allow_inf_nan=False)]
Walltime = Annotated[int, BeforeValidator(_seconds)]
Memory = Annotated[int, BeforeValidator(_bytes)]
Word = Annotated[str, BeforeValidator(_word)]
Line = Annotated[str, AfterValidator(_one_line)]
File = Annotated[Line, AfterValidator(_expand_path)]
#: The keys whose values are text, however much they look like numbers.
TEXT_KEYS = "queue", "partition", "account", "qos", "host", "interface", "log_directory"


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _resolve_aliases(cls, given: Any) -> Any:
        """Translate Slurm's keys, drop empty values, and refuse a quantity that is given twice."""
        if not isinstance(given, dict):
            return given
        resolved, spellings = {}, dict[str, str]()
        for key, value in given.items():
            word = str(key).replace("_", "-").removeprefix("--")
            name = ALIASES[word] if ALIASES.get(word) in cls.model_fields else key
            unknown = name not in cls.model_fields
            if unknown and (guess := nearest(word, [*cls.model_fields, *ALIASES])) in ALIASES:
                raise ValueError(f"{key}: unknown key; did you mean {guess!r}?")
            quantity = "memory" if name == "memory_per_core" else name
            if value is not None and spellings.setdefault(quantity, key) != key:
                raise ValueError(f"{key}: {spellings[quantity]} says that already; keep one")
            if value is not None or unknown:
                resolved[name] = value if name == key else _as_slurm_reads(word, value)
        return resolved


class Certificates(_Section):
    ca: File
    cert: File
    key: File


class Coordinator(_Section):
    """The job that `submit` sends. All but its cores default to a worker's."""

    cores: Count = 1
    memory: Memory | None = None
    memory_per_core: Memory | None = None
    walltime: Walltime | None = None
    queue: Word | None = None
    qos: Word | None = None
    #: How many times it may queue another job to carry on after its walltime.
    resubmit: Annotated[int, BeforeValidator(_refuse_bool), Field(ge=0, le=1000)] = 10


class Request(NamedTuple):
    """What one job asks of its queue."""

    cores: int
    memory: int
    #: Whether the memory must be asked for by the core.
    per_core: bool
    walltime: int
    queue: str | None
    qos: str | None

    @property
    def lifetime(self) -> int:
        """The seconds after which to stop in good order, before the queue kills the job."""
        return self.walltime - min(120, self.walltime // 5)


class ClusterSpec(_Section):
    """The contents of a cluster file. See docs/clusters.md."""

    kind: Annotated[str, BeforeValidator(_kind)] = "local"
    workers: Count | None = None
    jobs: Count = 1
    cores: Count = 1
    memory: Memory | None = None
    walltime: Walltime | None = None
    queue: Word | None = None
    qos: Word | None = None
    memory_per_core: Memory | None = None
    memory_resource: Word = "mem_free"
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    prologue: Annotated[list[str], BeforeValidator(_as_lines)] = []
    directives: Annotated[list[Line], BeforeValidator(_as_lines)] = []
    log_directory: File = "bellmanlp-logs"
    python: File | None = None
    coordinator: Coordinator = Coordinator()
    address: Annotated[str, AfterValidator(_address)] | None = None
    scheduler_file: File | None = None
    tls: Certificates | bool | None = None
    timeout: Seconds | None = None
    checkpoint_seconds: Seconds = 30.0

    @property
    def patience(self) -> float:
        """The seconds to wait while there is no worker."""
        if self.timeout is not None:
            return self.timeout
        return 3600.0 if self.kind in QUEUES else 120.0

    @property
    def worker(self) -> Request:
        """What each worker's job asks of the queue."""
        memory, per_core = self.memory or (self.memory_per_core or 0) * self.cores, not self.memory
        return Request(self.cores, memory, per_core, self.walltime or 0, self.queue, self.qos)

    @property
    def coordinator_job(self) -> Request:
        """What the coordinator's job asks of the queue."""
        given, worker = self.coordinator, self.worker
        memory = given.memory or (given.memory_per_core or 0) * given.cores or worker.memory
        per_core = worker.per_core or bool(given.memory_per_core)
        walltime, queue = given.walltime or worker.walltime, given.queue or worker.queue
        return Request(given.cores, memory, per_core, walltime, queue, given.qos or worker.qos)

    @model_validator(mode="after")
    def _check_keys_for_kind(self) -> Self:
        family = "queue" if self.kind in QUEUES else self.kind
        for key in sorted(self.model_fields_set - _KEYS_OF[family] - _SHARED_KEYS):
            twin = {"workers": "jobs", "jobs": "workers"}.get(key)
            fix = f"write {twin}" if twin in _KEYS_OF[family] else "remove it, or change kind"
            raise ValueError(f"{key}: does not apply to kind {self.kind}; {fix}")
        for key in (self.model_fields_set | self.coordinator.model_fields_set) & _ONLY_FOR.keys():
            if self.kind != _ONLY_FOR[key]:
                raise ValueError(f"{key}: applies to kind {_ONLY_FOR[key]} alone; use directives")
        if family == "queue":
            for key, example in (("memory", "8GB"), ("walltime", "04:00:00")):
                if not getattr(self.worker, key):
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
