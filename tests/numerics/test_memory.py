"""Memory guards under the limits of clusters, containers and shared cards."""

import math
import os

import psutil
import pytest
import torch

import torchddc as ddc
from torchddc.numerics import cgroups, memory

CPU = torch.device("cpu")
NO_LIMIT = "9223372036854771712"


@pytest.fixture(autouse=True)
def _nothing_remembered():
    memory._host_memory.cache_clear()
    yield
    memory._host_memory.cache_clear()


@pytest.mark.parametrize(
    ("groups", "mount", "files", "limit"),
    [
        (  # Slurm with version 2: the job's limit binds its steps
            "0::/slurm/job_7/step_0",
            "/ {} rw - cgroup2 cgroup2 rw",
            {"slurm/job_7/memory.max": "4000", "slurm/job_7/step_0/memory.max": "max"},
            4000,
        ),
        (  # Slurm with version 1
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            "/ {} rw shared:9 - cgroup cgroup rw,memory",
            {
                "memory.limit_in_bytes": NO_LIMIT,
                "other/memory.limit_in_bytes": "1",
                "slurm/job_7/memory.limit_in_bytes": "3000",
            },
            3000,
        ),
        (  # a container, which sees only its own group
            "4:memory:/docker/abc",
            "/docker/abc {} ro - cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": "2000"},
            2000,
        ),
        ("0::/", "/ {} rw - cgroup2 cgroup2 rw", {"memory.max": "max"}, math.inf),
    ],
)
def test_the_tightest_control_group_binds(tmp_path, groups, mount, files, limit):
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:2 {mount.format(tmp_path / 'tree')}\n"
    )
    for name, text in files.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_text(text + "\n")
    assert cgroups.memory_limit(tmp_path) == limit
    assert cgroups.memory_limit(tmp_path / "another system") == math.inf


def test_a_jobs_limit_bounds_work_and_chunks(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_limit", lambda: 8e8)
    assert memory.chunk_length(1e6, CPU) == 200
    with pytest.raises(ddc.errors.SizeError, match=r"needs at least 1.0 GB, and cpu has 0.8 GB"):
        memory.require(1e9, CPU, "This", "")


def test_the_guard_needs_no_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    with pytest.raises(ddc.errors.SizeError):
        memory.require(1e15, CPU, "This", "")


def test_ulimit_leaves_what_is_not_yet_mapped(monkeypatch):
    resource = pytest.importorskip("resource")
    limit = psutil.Process().memory_info().vms + 5 * 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda kind: {resource.RLIMIT_AS: (limit, -1)}[kind])
    assert memory.capacity(CPU) == pytest.approx(5e8, rel=0.2)


def test_a_card_offers_what_is_free_and_what_torch_has_cached(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (6e9, 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 3e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 1e9)
    assert memory.chunk_length(1e6, torch.device("cuda", 0)) == 2000


def test_other_errors_halve_no_chunk():
    assert not memory.out_of_memory(RuntimeError("CUDA error: an illegal memory access"))
    assert not memory.out_of_memory(ddc.errors.SizeError("out of memory"))
    with pytest.raises(RuntimeError) as failure:
        torch.empty(2**58)
    assert memory.out_of_memory(failure.value)
