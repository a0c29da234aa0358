"""What a process learns of its launcher, its memory and its caches."""

import math
import os
import signal
import tempfile

import psutil
import pytest

from rbtofe import InputError
from rbtofe.common import caches, parallel
from rbtofe.common.cgroups import memory_limits
from rbtofe.common.isolated import call_isolated
from rbtofe.common.launchers import require_joined
from rbtofe.common.process import on_terminal

from support import WORLD, launch

BATCH = "SLURM_JOB_ID=7 SLURM_NTASKS=2 SLURM_PROCID=0"
STEP = f"{BATCH} SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=2"


@pytest.mark.parametrize(
    ("variables", "launcher"),
    [
        (STEP, "Slurm's srun"),
        (f"{STEP} PMI_SIZE=2", "Slurm's srun"),
        ("SLURM_NTASKS=2 SLURM_PROCID=0", "Slurm's srun"),
        ("SLURM_JOB_ID=7 SLURM_NTASKS=2 SLURM_PROCID=1", "Slurm's srun"),
        (f"{BATCH} OMPI_COMM_WORLD_SIZE=2", "Open MPI"),
        ("PMI_SIZE=4 MPI_LOCALNRANKS=4", "MPICH"),
        ("MV2_COMM_WORLD_SIZE=2", "MVAPICH"),
        ("PMIX_RANK=1", "PMIx"),
        ("", None),
        (BATCH, None),
        (f"{BATCH} SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=1", None),
        (f"{STEP} SLURM_PTY_PORT=4000", None),
        (f"{STEP} PMI_SIZE=1 MPI_LOCALNRANKS=1", None),
        ("SLURM_NTASKS=many", None),
    ],
)
def test_tasks_that_mpi_has_not_joined_are_refused(variables, launcher, monkeypatch):
    monkeypatch.setattr("os.environ", dict(each.split("=") for each in variables.split()))
    if launcher is not None:
        with pytest.raises(InputError, match=f"{launcher}.* each is rank 0 of 1") as refusal:
            require_joined(1)
        with monkeypatch.context() as remedied:
            remedied.setitem(os.environ, *str(refusal.value).split()[-3].split("="))
            require_joined(1)
        require_joined(2)
    require_joined(1)  # a serial run, or the child of a rank


def test_a_helper_process_is_no_rank_and_outlasts_a_warning_if_its_parent_does(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    code = "__import__('os').getenv('OMPI_COMM_WORLD_SIZE'), __import__('signal').raise_signal(15)"
    before = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        assert call_isolated("builtins", "eval", code) == (None, None)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        with pytest.raises(ChildProcessError, match="exit status -15"):
            call_isolated("builtins", "eval", code)
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def test_the_terminal_that_open_mpi_gives_is_taken_for_a_log(monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setattr("os.environ", {})
    assert on_terminal()
    monkeypatch.setattr("os.environ", {"OMPI_COMM_WORLD_SIZE": "2"})
    assert not on_terminal()


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0/task_1",
            "proc/self/mountinfo": "30 1 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
            "sys/fs/cgroup/slurm/job_7/memory.max": "4000",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "5000",
            "sys/fs/cgroup/slurm/job_7/step_0/task_1/memory.max": "max",
            "sys/fs/cgroup/slurm/job_8/memory.max": "10",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/uid_1/job_7/step_0\n0::/",
            "proc/self/mountinfo": "30 1 0:26 / /cgroup/mem rw - cgroup cgroup rw,memory",
            "cgroup/mem/memory.limit_in_bytes": "9223372036854771712",
            "cgroup/mem/slurm/uid_1/job_7/memory.limit_in_bytes": "4000",
        },
        {
            "proc/self/cgroup": "4:memory:/docker/abc",
            "proc/self/mountinfo": "3 1 0:2 /docker/abc /sys/fs/cgroup/memory ro - cgroup x memory",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000",
        },
        {"sys/fs/cgroup/memory.max": "4000"},
    ],
)
def test_the_limit_of_a_job_or_a_container_is_found(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(limit for _, limit in memory_limits(tmp_path)) == 4000


@pytest.mark.ranks
def test_memory_adds_up_over_machines_and_tasks_but_not_within_a_job(monkeypatch):
    def memories(job, task):
        limits = [("job", job), (f"job/{WORLD.rank}", task)]
        monkeypatch.setattr(parallel, "memory_limits", lambda: limits)
        return parallel.memory(WORLD), parallel.memory_of_root(WORLD)

    assert memories(math.inf, math.inf) == (psutil.virtual_memory().total,) * 2
    assert memories(4000, math.inf) == (4000, 4000)
    assert memories(4000, 1500) == (min(4000, 1500 * WORLD.size), 1500)
    monkeypatch.setattr("mpi4py.MPI.Get_processor_name", lambda: f"node{WORLD.rank}")
    own = 4000 + WORLD.rank
    assert memories(own, math.inf) == (WORLD.allreduce(own), 4000)


def test_a_kernel_is_compiled_and_kept_without_a_writable_install_or_home(tmp_path):
    # A file in a folder's place stops root too, which permissions do not.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "own.py").write_text(
        "from rbtofe.common.simd import kernel\nprint(kernel(lambda x: 2 * x)(4))\n"
    )
    home = {"HOME": "/dev/null", "XDG_CACHE_HOME": "/dev/null/cache", "NUMBA_CACHE_DIR": ""}
    done = launch(tmp_path / "own.py", env=home | {"TMPDIR": str(tmp_path)})
    assert (done.stdout, done.stderr) == ("8\n", "")
    assert list(tmp_path.glob("rbtofe-cache-*/numba/*/*.nbi"))


def test_a_spare_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = caches.spare_cache.__wrapped__()
    assert caches.spare_cache.__wrapped__() == usual
    usual.chmod(0o777)
    assert caches.spare_cache.__wrapped__() != usual
