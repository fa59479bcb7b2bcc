"""A real Slurm for the tests: its own daemons, on free loopback ports, with all its state in a temporary folder."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from popas.cluster.processes import kill_tree

DAEMONS = ("mungekey", "munged", "slurmctld", "slurmd")
CLIENTS = ("sbatch", "srun", "squeue", "sinfo", "scontrol", "scancel")
# Stand-ins for the device files of four GPUs. Slurm only checks that they exist.
DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/urandom")

CONFIGURATION = """\
ClusterName=tests
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmctldPidFile={home}/slurmctld.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdSpoolDir={home}/spool-%n
SlurmdPidFile={home}/slurmd-%n.pid
SlurmdLogFile={home}/slurmd-%n.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=5
ReturnToService=2
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerNode=1000
GresTypes=gpu
NodeName={nodes[0]} Port={ports[1]} {node}
NodeName={nodes[1]} Port={ports[2]} {node} Weight=9
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


class Slurm:
    """Two nodes of 16 CPUs and 4 GPUs, as far as Slurm knows; both are this machine."""

    def __init__(self, home, path):
        self.home = home
        self.nodes = (socket.gethostname().split(".")[0], "twin")  # PMIx needs the first to have the host's name
        self.env = {
            name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH", "PBS"))
        }
        self.env |= {"SLURM_CONF": str(home / "slurm.conf"), "PATH": path}
        self.env |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        self.daemons = []

    def start(self):
        home = self.home
        with ExitStack() as stack:
            ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(3)]
        node = "NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=8000 Gres=gpu:4"
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, ports=ports, nodes=self.nodes, node=node))
        (home / "gres.conf").write_text("".join(f"Name=gpu File={file} Flags=nvidia_gpu_env\n" for file in DEVICES))
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but slurmd 22.05 insists on one
        for folder in ("state", *(f"spool-{name}" for name in self.nodes)):
            (home / folder).mkdir()
        self.run("mungekey", "--create", f"--keyfile={home}/munge.key")
        files = (f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "log", "seed"))
        self._daemon("munged", "--foreground", f"--socket={home}/munge.socket", *files)
        self.until((home / "munge.socket").exists)
        self._daemon("slurmctld", "-D")
        for name in self.nodes:
            self._daemon("slurmd", "-D", "-N", name)
        self.until(lambda: self.run("sinfo", "-h", "-N", "-o", "%T").split() == ["idle", "idle"])

    def _daemon(self, *argv):
        with open(self.home / "daemons.log", "ab") as log:
            self.daemons.append(subprocess.Popen(argv, env=self.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log))

    def stop(self):
        try:
            if all(daemon.poll() is None for daemon in self.daemons) and len(self.daemons) > 2:
                self.run("scancel", "--partition=all")
                self.until(lambda: not self.run("squeue", "-h"))
        finally:
            for daemon in reversed(self.daemons):
                kill_tree(daemon.pid, grace=1)
                daemon.wait(10)

    def run(self, *argv, cwd=None):
        done = subprocess.run(list(map(str, argv)), env=self.env, cwd=cwd, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def until(self, condition, log=None):
        deadline = time.monotonic() + 120
        while not condition():
            dead = any(daemon.poll() is not None for daemon in self.daemons)
            if dead or time.monotonic() > deadline:
                pytest.fail(
                    (log if log and log.exists() and not dead else self.home / "daemons.log").read_text()[-4000:]
                )
            time.sleep(0.2)

    def submit(self, script, folder, *options):
        return Job(self, self.run("sbatch", "--parsable", "--output=log", *options, script, cwd=folder), folder / "log")


class Job:
    def __init__(self, slurm, id, log):
        self.slurm, self.id, self.log = slurm, id, log

    def __getitem__(self, field):
        fields = self.slurm.run("scontrol", "-o", "show", "job", self.id).split()
        return next(entry for entry in fields if entry.startswith(f"{field}=")).partition("=")[2]

    def until(self, condition):
        self.slurm.until(condition, self.log)

    def end(self, state="COMPLETED"):
        self.until(lambda: self["JobState"] not in ("PENDING", "RUNNING", "COMPLETING"))
        assert self["JobState"] == state, self.log.read_text()
        return self.log.read_text()


@pytest.fixture(scope="module")
def slurm():
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin"])
    if missing := [name for name in (*DAEMONS, *CLIENTS) if not shutil.which(name, path=path)]:
        pytest.skip(f"no Slurm here: {missing[0]} is missing (Debian: slurmctld slurmd slurm-client munge)")
    if os.geteuid():
        pytest.skip("Slurm's daemons must run as root")
    # Not pytest's own folder: a socket's path must be short, and munged wants every parent to be open to all.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as home:
        os.chmod(home, 0o755)
        cluster = Slurm(Path(home), path)
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()
