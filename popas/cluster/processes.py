"""Child processes that leave nothing behind.

Run as a script, this file is the guardian of one program (see `run_guarded`). It must then start in milliseconds and
without site-packages, so it imports nothing of popas, and psutil only when there is something to kill.
"""

import ctypes
import marshal
import os
import select
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

PR_SET_PDEATHSIG, PR_SET_CHILD_SUBREAPER = 1, 36
# Between SIGTERM and SIGKILL: time for srun or mpiexec to end their ranks on other nodes.
GRACE = 2.0
# A process stuck in the kernel (on a dead file server, say) is not waited for beyond this.
PATIENCE = 5.0
# Marks a guardian's descendants, so that they can be found even if the guardian itself is killed.
MARK = "POPAS_GUARDIAN"
# In a program's environment: the CPUs that its guardian holds it to, separated by commas.
CPUS = "POPAS_CPUS"

# What a launcher tells its ranks. An MPI program that inherits these takes itself for that rank, and hangs.
RANK_IDENTITY = (
    *("PMI_", "PMIX_", "OMPI_", "OPAL_", "PRTE_", "HYDRA_", "HYDI_", "MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME"),
    *("PALS_APID", "PALS_APINFO", "PALS_RANKID", "PALS_NODEID", "PALS_LOCAL_", "PALS_SPOOL_DIR"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_PMI", "SLURM_SRUN_COMM_", "SLURM_CPU_BIND"),
    *("FLUX_PMI_", "FLUX_TASK_", "FLUX_JOB_", "POPAS_CHAIN", CPUS),
)
# Those among them that are the user's or the site's settings...
SETTINGS = (
    *("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_", "PRTE_MCA_", "PMIX_MCA_", "OPAL_PREFIX", "OMPI_CC", "OMPI_CXX", "OMPI_FC"),
    *("HYDRA_LAUNCHER", "HYDRA_BOOTSTRAP", "HYDRA_IFACE"),
)
# ...except for these, which Open MPI's launcher adds.
NOT_SETTINGS = ("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "OMPI_MCA_num_procs", "OMPI_MCA_initial_wdir")


def child_environment(environ: Mapping[str, str] = os.environ) -> dict[str, str]:
    """`environ` without this process's identity as an MPI rank, so that a child can start an MPI job of its own."""
    clean = {
        name: value
        for name, value in environ.items()
        if not name.startswith(RANK_IDENTITY) or (name.startswith(SETTINGS) and not name.startswith(NOT_SETTINGS))
    }
    if "SLURM_STEP_ID" in environ:
        clean["SLURM_OVERLAP"] = "1"  # else a new step waits for the CPUs that this one holds
    return clean


def die_with_parent(parent: int) -> None:
    """Call first thing in a child of process `parent`: it is killed when the parent dies, or already has.

    On Linux "the parent" is the thread that started the child. Elsewhere a thread of the child watches.
    """
    if not _prctl(PR_SET_PDEATHSIG, signal.SIGKILL):
        import threading

        def watch() -> None:
            while os.getppid() == parent:
                time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGKILL)

        threading.Thread(target=watch, daemon=True).start()
    if os.getppid() != parent:
        os.kill(os.getpid(), signal.SIGKILL)


def adopt_orphans() -> None:
    """Make descendants whose parent dies children of this process, where `kill_tree` finds them (Linux only)."""
    _prctl(PR_SET_CHILD_SUBREAPER, 1)


def _prctl(option: int, value: int) -> bool:
    return sys.platform == "linux" and ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0) == 0


def kill_tree(pid: int, *, grace: float = 0.0) -> None:
    """End a process and all its descendants; for this process's own id, the descendants only. Reaps nothing.

    With `grace` they get SIGTERM first, and that many seconds. Without, remote ranks may outlive their launcher.
    """
    import psutil

    def alive(process: psutil.Process) -> bool:
        with suppress(psutil.Error):
            # A zombie with several threads has only lost its first one.
            return process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1)
        return False

    def members() -> list[psutil.Process]:
        """The living. Whoever was once seen stays in the family, also after losing its parent."""
        seen: set[psutil.Process] = set()
        for process in list(family):
            if process not in seen and alive(process):
                with suppress(psutil.Error):
                    seen.update(process.children(recursive=True))
        family.update(dict.fromkeys(seen))
        return [process for process in family if process.pid != os.getpid() and alive(process)]

    def send(processes: list[psutil.Process], number: int) -> None:
        for process in processes:
            with suppress(psutil.Error):
                process.send_signal(number)

    try:
        family = {psutil.Process(pid): None}
    except psutil.NoSuchProcess:
        return
    if grace:
        send(living := members(), signal.SIGTERM)
        end = time.monotonic() + grace
        while any(map(alive, living)) and time.monotonic() < end:
            time.sleep(0.01)
    end = time.monotonic() + PATIENCE
    while (living := members()) and time.monotonic() < end:
        send(living, signal.SIGSTOP)  # the stopped cannot fork between the count and the kill
        send(members(), signal.SIGKILL)
        time.sleep(0.005)


def describe_exit(status: int) -> str:
    """How a process ended, from its exit status or minus its signal: "was killed by SIGSEGV"."""
    if status >= 0:
        return f"exited with status {status}"
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"was killed by signal {-status}"


def run_guarded(
    argv: Sequence[str],
    *,
    folder: str,
    env: Mapping[str, str],
    streams: tuple[int, int, int],
    timeout: float | None,
    all_cores: bool = False,
) -> int | None:
    """Run a program to its end: its exit status, minus its signal, or None on a timeout. OSError if it cannot start.

    A guardian process stands between the caller and the program. It adopts the program's orphans, and kills them all
    when the program ends or the line to the caller closes: by a timeout, an exception, or the caller's death.
    It has a session of its own, so that Ctrl-C reaches only the caller. `all_cores` lifts the caller's CPU binding.
    """
    import socket
    import subprocess

    mark = os.urandom(8).hex()
    near, far = socket.socketpair()
    with near:
        with far:
            guardian = subprocess.Popen(
                [sys.executable, "-I", "-S", os.path.abspath(__file__), str(far.fileno())],
                stdin=streams[0],
                stdout=streams[1],
                stderr=streams[2],
                pass_fds=[far.fileno()],
                start_new_session=True,
            )
        try:
            path = [os.path.abspath(entry) for entry in sys.path]
            with suppress(ConnectionError):
                near.sendall(marshal.dumps((list(argv), folder, {**env, MARK: mark}, all_cores, os.getpid(), path)))
                near.settimeout(timeout)
                if reply := near.recv(64):
                    status, error = map(int, reply.split())
                    if error:
                        raise OSError(error, os.strerror(error))
                    return status
            _kill_marked(mark)
            return -signal.SIGKILL
        except TimeoutError:
            return None
        finally:
            with suppress(OSError):
                near.shutdown(socket.SHUT_RDWR)
            guardian.wait()


def _kill_marked(mark: str) -> None:
    import psutil

    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == mark:
                kill_tree(process.pid, grace=GRACE)


def _guard(line: int) -> None:
    """The guardian's whole life. It answers with the program's status and the error number of a failed start."""
    os.set_inheritable(line, False)
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)  # a handler, unlike SIG_IGN, is not passed on to the program
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # Slurm sends its warning to every process of a step
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    with open(line, "rb", closefd=False) as file:
        argv, folder, env, all_cores, caller, path = marshal.load(file)
    sys.path += path
    adopt_orphans()
    if (all_cores or CPUS in env) and sys.platform == "linux":
        with suppress(OSError, ValueError):
            os.sched_setaffinity(0, map(int, env[CPUS].split(",")) if CPUS in env else range(os.cpu_count() or 1))
    reply = b""
    try:
        os.chdir(folder)
        program = _start(argv, env)
        while not reply and os.getppid() == caller:
            if line in (ready := select.select([line, woken], [], [], 1.0)[0]):
                break
            if ready:
                os.read(woken, 4096)
            if program in (ended := _reap()):
                reply = b"%d 0" % ended[program]
    except OSError as error:
        reply = b"0 %d" % (error.errno or 1)
    with suppress(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)  # raises if there is no child left, as is usual
        kill_tree(os.getpid(), grace=GRACE)
        _reap()
    with suppress(OSError):
        os.write(line, reply)
    os.killpg(0, signal.SIGKILL)  # where orphans cannot be adopted, they are still in this group


def _start(argv: list[str], env: dict[str, str]) -> int:
    guardian = os.getpid()
    errors, report = os.pipe()
    if pid := os.fork():
        os.close(report)
        if number := os.read(errors, 16):
            raise OSError(int(number), "")
        return pid
    try:
        die_with_parent(guardian)
        for ignored in (signal.SIGPIPE, signal.SIGXFSZ):  # by Python
            signal.signal(ignored, signal.SIG_DFL)
        os.execve(argv[0], argv, env)
    except OSError as error:
        os.write(report, b"%d" % (error.errno or 1))
    finally:
        os._exit(127)


def _reap() -> dict[int, int]:
    ended = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended[child[0]] = os.waitstatus_to_exitcode(child[1])
    return ended


if __name__ == "__main__":
    _guard(int(sys.argv[1]))
