"""A real one-node Slurm on loopback, in a scratch folder."""

import getpass
import ipaddress
import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import psutil

from tests.commands import wait_until

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=task=1
JobAcctGatherParams=OverMemoryKill
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def _free_ports():
    with socket.socket() as one, socket.socket() as two:
        one.bind(("127.0.0.1", 0))
        two.bind(("127.0.0.1", 0))
        return one.getsockname()[1], two.getsockname()[1]


class Slurm:
    def __init__(self, folder):
        self.env = {**os.environ, "SLURM_CONF": str(folder / "slurm.conf")}
        self.env["PATH"] += ":/usr/sbin"

    def __call__(self, *words):
        return subprocess.run(
            words, env=self.env, capture_output=True, text=True, timeout=60
        ).stdout

    def jobs(self, *options):
        return self("squeue", "-h", "-o", "%i", *options).split()


@contextmanager
def slurm_in(folder):
    host = socket.gethostname().split(".")[0]
    # The daemons bind whatever the host's name resolves to.
    assert ipaddress.ip_address(socket.gethostbyname(host)).is_loopback, f"{host} is not loopback"
    slurm, key = Slurm(folder), folder / "munge.key"
    settings = CONFIGURATION.format(
        host=host, ports=_free_ports(), user=getpass.getuser(), folder=folder
    )
    (folder / "slurm.conf").write_text(settings)
    key.touch(mode=0o600)
    key.write_bytes(os.urandom(128))
    with ExitStack() as stack:

        def daemon(*words):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(words, env=slurm.env, **quiet))
            stack.callback(process.terminate)
            return psutil.Process(process.pid)

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
        daemon("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, 20)
        daemons = [daemon("slurmctld", "-D"), daemon("slurmd", "-D")]
        wait_until(lambda: "idle" in slurm("sinfo", "-h"), 60)
        bound = [c.laddr.ip for p in daemons for c in p.net_connections() if c.status == "LISTEN"]
        assert bound and all(ipaddress.ip_address(ip).is_loopback for ip in bound)
        try:
            yield slurm
        finally:
            slurm("scancel", "--me")
            wait_until(lambda: not slurm.jobs(), 60)
