"""Limits of control groups, on made-up folders."""

import os

import pytest

from hodlr._runtime import memory, threads
from hodlr._runtime.cgroups import cpu_quota, spare_memory

GB = 10**9
V2 = ["/ {}/v2 rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"]
V1 = [
    "/ {}/cpuset rw - cgroup cgroup rw,cpuset",
    "/ {}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
    "/ {}/memory rw - cgroup cgroup rw,memory",
    *V2,
]


@pytest.fixture
def process(tmp_path):
    def process(memberships, mounts, files):
        lines = [f"30 20 0:29 {mount.format(tmp_path)}" for mount in mounts]
        files |= {"self/cgroup": memberships, "self/mountinfo": "\n".join(lines)}
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return tmp_path / "self"

    return process


def test_version_2_with_limits_above_the_own_group(process):
    files = {
        "v2/slurm/memory.max": 64 * GB,
        "v2/slurm/memory.current": 60 * GB,
        "v2/slurm/cpu.max": "250000 100000",
        "v2/slurm/job/memory.max": 8 * GB,
        "v2/slurm/job/memory.current": 7 * GB,
        "v2/slurm/job/memory.stat": f"shmem {GB}\nactive_file {GB}\ninactive_file {3 * GB}",
        "v2/slurm/job/cpu.max": "800000 100000",
        "v2/slurm/job/step:0/memory.max": "max",
        "v2/slurm/job/step:0/cpu.max": "max 100000",
        "v2/slurm/other/memory.max": 1,
    }
    job = process("0::/slurm/job/step:0", V2, files)
    assert list(spare_memory(job)) == [5 * GB, 4 * GB]
    assert cpu_quota(job) == 3


def test_version_1(process):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/job/memory.limit_in_bytes": 8 * GB,
        "memory/job/memory.usage_in_bytes": 7 * GB,
        "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/unit/cpu.cfs_quota_us": 20000,
        "cpu,cpuacct/unit/cpu.cfs_period_us": 100000,
    }
    job = process("4:memory:/job/step\n3:cpuset:/\n2:cpu,cpuacct:/unit\n0::/", V1, files)
    assert list(spare_memory(job)) == [3 * GB]
    assert cpu_quota(job) == 1


@pytest.mark.parametrize(("root", "group"), [("/pod", "/pod/app"), ("/", "/app")])
def test_a_container_sees_part_of_the_tree(process, root, group):
    files = {"v2/memory.max": 2 * GB, "v2/app/memory.max": GB}
    job = process(f"0::{group}", [root + V2[0][1:]], files)
    assert list(spare_memory(job)) == [GB, 2 * GB]


@pytest.mark.parametrize(
    ("name", "escaped"),
    [
        ("my jobs", r"my\040jobs"),
        (r"user\x2d1.slice", r"user\134x2d1.slice"),
        ("\\040\t", r"\134040\011"),
        ("a\rb\x0cc", "a\rb\x0cc"),
    ],
)
def test_escapes_in_mountinfo(process, name, escaped):
    files = {f"{name}/app/memory.max": GB, f"{name}/app/cpu.max": "200000 100000"}
    job = process(f"0::/{name}/app", [f"/{escaped} {{}}/{escaped} rw - cgroup2 none rw"], files)
    assert list(spare_memory(job)) == [GB]
    assert cpu_quota(job) == 2


def test_without_groups(tmp_path):
    assert list(spare_memory(tmp_path)) == []
    assert cpu_quota(tmp_path) > os.cpu_count()


def test_the_limits_apply(monkeypatch):
    monkeypatch.setattr(memory, "spare_memory", lambda: [GB, 10**8])
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    with pytest.raises(MemoryError, match="needs 200 MB, but only 100 MB"):
        memory.require_memory(2e8, "This", "")
    assert threads.current_workers() == 1
    with threads.use_workers(3):
        assert threads.current_workers() == 3
