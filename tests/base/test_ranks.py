"""Several processes, on this machine's loopback and in network namespaces of our own."""

import contextlib
import os
import runpy
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from ..support import ROOT, TINY_FIBER, image_stack, relative_error, run_python, same_weights

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).with_name("shared_solve.py")
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def _torchrun(*words, **options):
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    return run_python(*launch, f"--master-port={_free_port()}", *words, env=LOOPBACK, **options)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The script's results in one process, which is this one."""
    out = tmp_path_factory.mktemp("alone") / "x"
    with mock.patch.object(sys, "argv", [SCRIPT.name, str(out)]):
        return runpy.run_path(str(SCRIPT))["results"]


def _agree_with_one_process(name, alone):
    ranks = [torch.load(f"{name}-{rank}.pt") for rank in (0, 1)]
    assert [(own["built"], own["read"]) for own in ranks] == [([0, 2, 4],) * 2, ([1, 3],) * 2]
    for key, tolerance in (("summed", 1e-5), ("auto", 1e-2), ("limit", 1e-4)):
        assert torch.equal(ranks[0][key], ranks[1][key])
        assert relative_error(ranks[0][key], alone[key]) < tolerance
    assert torch.equal(ranks[0]["consensus"], ranks[1]["consensus"])
    assert relative_error(ranks[0]["consensus"], alone["limit"]) < 1e-2


def test_under_torchrun_each_rank_has_its_own_sensors_and_all_get_one_processs_result(alone):
    _torchrun(SCRIPT, "x")
    _agree_with_one_process("x", alone)


@pytest.mark.parametrize("fault", ["dies", "hangs"])
def test_a_lost_rank_is_named_by_the_other_within_the_stated_time(fault):
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": _free_port(), "WORLD_SIZE": "2"}
    group |= LOOPBACK | {"PALADMM_RANK_TIMEOUT": "8"}
    command = [sys.executable, SCRIPT, "x", fault]
    with subprocess.Popen(command, env=group | {"RANK": "1"}) as other:
        done = run_python(*command[1:], check=False, env=group | {"RANK": "0"})
        assert (other.poll() is None) == (fault == "hangs")
        other.kill()
    assert done.returncode and "rank 1 died, or did not answer within 8 s" in done.stderr
    assert not list(Path().iterdir())


def test_restore_shares_out_a_folder_or_one_pictures_tiles_and_goes_on(cli):
    Path("in").mkdir()
    for index, picture in enumerate(image_stack(3)):
        np.save(f"in/{index}.npy", picture)
    np.save("large.npy", image_stack(1, 480)[0, :240])
    restore = ["restore", "-m", "image_paper"]
    assert (
        cli(*restore, "in", "-o", "alone")[0] == cli(*restore, "large.npy", "-o", "alone")[0] == 0
    )
    Path("shared").mkdir()
    Path("shared/0.npy").write_text("kept")
    output = _torchrun(
        "-m", "--", "paladmm", *restore, "in", "-o", "shared", "--skip-existing"
    ).stdout
    assert Path("shared/0.npy").read_text() == "kept" and output.count("->") == 3
    assert (
        _torchrun("-m", "--", "paladmm", *restore, "large.npy", "-o", "shared").stdout.count("->")
        == 1
    )
    for name in ("1", "2", "large"):
        np.testing.assert_allclose(
            *(np.load(f"{d}/{name}.npy") for d in ("shared", "alone")), atol=1e-6
        )


@pytest.fixture
def two_hosts():
    """Two namespaces joined by a cable, and by nothing to the outside."""
    names = [f"paladmm{os.getpid()}{side}" for side in "ab"]

    def ip(*words):
        subprocess.run(["ip", *words], check=True, capture_output=True)

    with contextlib.ExitStack() as stack:
        try:
            for name in names:
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
            ip(
                "link",
                "add",
                "wire",
                "netns",
                names[0],
                "type",
                "veth",
                "peer",
                "wire",
                "netns",
                names[1],
            )
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs iproute2, and the right to make network namespaces")
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", name, "link", "set", device, "up")

        def run(*words):
            launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2"]
            launch += ["--master-addr=192.0.2.1", "--master-port=29500"]
            hosts = [
                subprocess.Popen(
                    [
                        shutil.which("ip"),
                        "netns",
                        "exec",
                        name,
                        *launch,
                        f"--node-rank={rank}",
                        *words,
                    ],
                    env=LOOPBACK | {"GLOO_SOCKET_IFNAME": "wire"},
                )
                for rank, name in enumerate(names)
            ]
            try:
                assert [host.wait(300) for host in hosts] == [0, 0]
            finally:
                for host in hosts:
                    host.terminate()

        yield run


def test_sensors_are_shared_across_two_hosts(two_hosts, alone):
    two_hosts(SCRIPT, "x")
    _agree_with_one_process("x", alone)


def test_training_across_two_hosts_is_that_of_one_process(two_hosts, finished_run):
    nodes = ["trainer=ddp", "trainer.devices=1", "trainer.num_nodes=2"]
    two_hosts(ROOT / "train.py", *TINY_FIBER, *nodes, "out=out")
    assert same_weights("out/last.ckpt", finished_run / "last.ckpt", 1e-5)


DISAGREEING = """
import os, torch, paladmm
rank, x = int(os.environ["RANK"]), torch.ones(1, 4)
sensors = paladmm.Sensors(a=torch.sin, b=torch.cos)
schedule = paladmm.Schedule(3, 1, 1, iterations=2)
for y, x0 in ((x + rank, x), (x, x + rank), (x, x)):
    try:
        paladmm.solve(sensors, paladmm.L1(), schedule, {"a": y, "b": y}, x0=x0)
        print("solved", flush=True)
    except paladmm.InputError as error:
        print(error, flush=True)
"""


def test_ranks_that_disagree_are_refused_in_each_of_two_processes_of_one_job():
    Path("own.py").write_text(DISAGREEING)
    output = _torchrun(
        "--no-python", "sh", "-c", f"{sys.executable} own.py && {sys.executable} own.py"
    ).stdout
    assert [output.count(words) for words in ("different y for a", "different x0", "solved")] == [
        4
    ] * 3


WAITING = """
import time
from paladmm.base._ranks import find_ranks, ranks_apart
ranks = find_ranks()
ranks.gathered(0)
ranks.patience = 1.0
with ranks_apart(ranks):
    time.sleep(4 * ranks.rank)
print("got", ranks.gathered(ranks.rank))
"""


def test_a_rank_waits_for_another_whose_own_work_outlasts_the_timeout():
    Path("own.py").write_text(WAITING)
    assert _torchrun("own.py").stdout.count("[0, 1]") == 2
