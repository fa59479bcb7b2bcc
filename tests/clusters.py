"""Real schedulers for tests and benchmarks: their own daemons on free ports, with all state in a temporary folder."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from popas.cluster.processes import kill_tree

# Stand-ins for the device files of four GPUs. Slurm only checks that they exist.
DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/urandom")

SLURM = """\
ClusterName=tests
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={port}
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
FirstJobId={first}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=5
ReturnToService=2
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerNode=1000
GresTypes=gpu
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
{nodes}
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP GraceTime=2
PartitionName=requeued Nodes=ALL MaxTime=INFINITE State=UP PreemptMode=REQUEUE
PartitionName=urgent Nodes=ALL MaxTime=INFINITE State=UP PriorityTier=9
"""


def free_ports(number):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(number)]


class Daemons:
    """A context manager. `env` is what its clients need."""

    programs = ()
    packages = ""

    def __init__(self):
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "PBS", "SGE", "FLUX"))}
        self.env["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin"])
        self.env |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        self.env |= {"UCX_NET_DEVICES": "lo", "FI_TCP_IFACE": "lo"}
        self.daemons = []

    def obstacle(self):
        """Why it cannot run here, if so."""
        if missing := [name for name in self.programs if not shutil.which(name, path=self.env["PATH"])]:
            return f"{missing[0]} is missing (Debian: {self.packages})"
        return "a scheduler's daemons must run as root" if os.geteuid() else None

    def __enter__(self):
        # Not pytest's own folder: a socket's path must be short, and munged wants every parent to be open to all.
        self.home = Path(tempfile.mkdtemp(prefix="scheduler-", dir="/tmp"))
        self.home.chmod(0o755)
        try:
            self.start()
        except BaseException:
            self.daemons, started = [], self.daemons
            self._end(started)
            raise
        return self

    def __exit__(self, *error):
        try:
            self.clear()
        finally:
            self._end(self.daemons)

    def _end(self, daemons):
        for daemon in reversed(daemons):
            kill_tree(daemon.pid, grace=1)
            daemon.wait(10)
        shutil.rmtree(self.home, ignore_errors=True)

    def _daemon(self, *argv, **env):
        with open(self.home / "daemons.log", "ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.daemons.append(subprocess.Popen(argv, env=self.env | env, cwd=self.home, **streams))

    def run(self, *argv, cwd=None, check=True):
        done = subprocess.run(list(map(str, argv)), env=self.env, cwd=cwd, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0 or not check, done.stderr + done.stdout
        return done.stdout.strip()

    def until(self, condition, log=None, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            dead = any(daemon.poll() is not None for daemon in self.daemons)
            if dead or time.monotonic() > deadline:
                shown = log if log and log.exists() and not dead else self.home / "daemons.log"
                raise AssertionError(f"waited in vain:\n{shown.read_text()[-4000:]}")
            time.sleep(0.2)


class Slurm(Daemons):
    """Nodes of 16 CPUs and 4 GPUs, as far as Slurm knows; all are this machine.

    A job of the partition `urgent` preempts the others: those of `all` are cancelled, those of `requeued` run again.
    """

    programs = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch", "srun", "squeue", "sinfo", "scontrol", "scancel")
    packages = "slurmctld slurmd slurm-client munge"

    def __init__(self, nodes=2, node="CPUs=16"):
        super().__init__()
        # PMIx needs the first to have the host's name.
        self.nodes = (socket.gethostname().split(".")[0], *(f"twin{i}" for i in range(1, nodes)))
        self._node = f"NodeHostname=localhost NodeAddr=127.0.0.1 {node} RealMemory=8000 Gres=gpu:4"

    def start(self):
        home, (port, *ports) = self.home, free_ports(1 + len(self.nodes))
        self.env["SLURM_CONF"] = str(home / "slurm.conf")
        nodes = [f"NodeName={name} Port={ports[i]} {self._node} Weight={i + 1}" for i, name in enumerate(self.nodes)]
        # MPICH names its shared memory after the job's number, and what a killed rank leaves would hang another job.
        first = 1 + int.from_bytes(os.urandom(3))
        (home / "slurm.conf").write_text(SLURM.format(home=home, port=port, first=first, nodes="\n".join(nodes)))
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
        self.until(self.idle)

    def idle(self):
        return set(self.run("sinfo", "-h", "-N", "-o", "%T").split()) == {"idle"}

    def queue(self):
        """The state of each job. One that Slurm has requeued is spared the two minutes for which it would be held."""
        jobs = [line.split()[:3] for line in self.run("squeue", "-h", "-o", "%A %T %r").splitlines()]
        for job, state, reason in jobs:
            if (state, reason) == ("PENDING", "BeginTime"):
                time.sleep(1.5)  # a node refuses a job whose credential it revoked within the same second
                self.run("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)
        return {job: state for job, state, _ in jobs}

    def clear(self):
        self.until(lambda: not (jobs := self.queue()) or self.run("scancel", *sorted(jobs, reverse=True), check=False))

    def submit(self, script, folder, *options):
        return Job(self, self.run("sbatch", "--parsable", "--output=log", *options, script, cwd=folder), folder / "log")

    def preempt(self):
        """Take every node for a moment."""
        options = ["--partition=urgent", "--exclusive", f"--nodes={len(self.nodes)}", "--output=/dev/null"]
        return self.run("sbatch", "--parsable", *options, "--wrap=true", cwd=self.home)

    def fail_node(self, node):
        self.run("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")
        self.run("scontrol", "update", f"NodeName={node}", "State=RESUME", check=False)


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


class GridEngine(Daemons):
    """Debian's Grid Engine: one host of 16 slots, and a parallel environment with a name of the site's own."""

    programs = ("sge_qmaster", "sge_execd", "qsub", "qconf")
    packages = "gridengine-master gridengine-exec gridengine-client"
    SHARE, PROGRAMS = Path("/usr/share/gridengine"), Path("/usr/lib/gridengine")

    def start(self):
        home, ports = self.home, free_ports(2)
        self.env |= {"SGE_ROOT": str(home), "SGE_CELL": "default"}
        self.env |= {"SGE_QMASTER_PORT": str(ports[0]), "SGE_EXECD_PORT": str(ports[1])}
        for folder in ("default/common", "qmaster/job_scripts", "execd", "spool"):
            (home / folder).mkdir(parents=True)
        for name in ("bin", "lib", "util", "utilbin"):
            (home / name).symlink_to(Path("/var/lib/gridengine", name))
        common = home / "default/common"
        (common / "act_qmaster").write_text("localhost\n")
        (common / "host_aliases").write_text(f"localhost {socket.gethostname()}\n")
        spools = {"spooling_params": home / "spool", "qmaster_spool_dir": home / "qmaster"}
        self._edit((self.SHARE / "default-bootstrap").read_text(), common / "bootstrap", admin_user="none", **spools)
        settings = {"execd_spool_dir": home / "execd", "min_uid": 0, "min_gid": 0, "login_shells": "none"}
        settings |= {"mailer": "/bin/true", "load_report_time": "00:00:02"}
        self._edit((self.SHARE / "default-configuration").read_text(), home / "global", **settings)
        self.run(self.PROGRAMS / "spoolinit", "berkeleydb", "libspoolb", home / "spool", "init")
        for kind, source in (
            ("configuration", home / "global"),
            ("complexes", self.SHARE / "util/resources/centry"),
            ("usersets", self.SHARE / "util/resources/usersets"),
            ("managers", "root"),
        ):
            self.run(self.PROGRAMS / "spooldefaults", kind, source)
        self._daemon("sge_qmaster", SGE_ND="1")
        self.until(lambda: self.run("qconf", "-sh", check=False))
        self.run("qconf", "-as", "localhost")
        (home / "pe").write_text(
            "pe_name cores\nslots 99\nuser_lists NONE\nxuser_lists NONE\nstart_proc_args NONE\nstop_proc_args NONE\n"
            "allocation_rule $pe_slots\ncontrol_slaves FALSE\njob_is_first_task TRUE\nurgency_slots min\n"
            "accounting_summary FALSE\nqsort_args NONE\n"
        )
        self.run("qconf", "-Ap", home / "pe")
        queue = {"qname": "main", "hostlist": "localhost", "slots": 16, "pe_list": "cores", "load_thresholds": "NONE"}
        self.run("qconf", "-Aq", self._edit(self.run("qconf", "-sq"), home / "queue", notify="00:00:05", **queue))
        quick = {"schedule_interval": "0:0:1", "flush_submit_sec": 1, "flush_finish_sec": 1}
        self.run("qconf", "-Msconf", self._edit(self.run("qconf", "-ssconf"), home / "scheduling", **quick))
        self._daemon("sge_execd", SGE_ND="1")
        self.until(lambda: re.search(r"lx-\S+ *$", self.run("qstat", "-f")))

    @staticmethod
    def _edit(text, path, **settings):
        for name, value in settings.items():
            text = re.sub(rf"(?m)^{name}\s.*$", f"{name} {value}", text)
        path.write_text(text + "\n")
        return path

    def queue(self):
        return dict(re.findall(r"(?m)^ *(\d+) +\S+ +\S+ +\S+ +(\w+)", self.run("qstat")))

    def clear(self):
        self.until(lambda: not (jobs := self.queue()) or self.run("qdel", *reversed(jobs), check=False) is None)
