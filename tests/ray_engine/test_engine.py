import io
import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stdout
from functools import partial

import flwr.serverapp  # noqa: F401 - importing it sets a variable, before any test compares them
import psutil
import pytest

from flwr_support import QuorumError, SimulationError, select
from flwr_support.cli import main
from flwr_support.report.selection import to_json
from flwr_support.transports.ray.launcher import run_isolated
from tests.conftest import ROOT
from tests.helpers import linear_clients, patients
from tests.processes import free_port, limit_cpus, wait_until

pytestmark = pytest.mark.processes


def test_the_same_result_with_nothing_left_behind(capfd, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    clients = {f"site {i}": (X, y > 0) for i, (X, y) in enumerate(linear_clients(rows=200))}
    clients["site 2"] = clients["site 2"][0], [1] * 200
    environment, started = dict(os.environ), set()

    from flwr_support import api

    def watch(*progress):
        started.update(psutil.Process().children(recursive=True))

    earlier = set(psutil.Process().children(recursive=True))
    monkeypatch.setattr(api, "run", partial(api.run, progress=watch))
    result = select(clients, engine="flower")

    assert len(started - earlier) > 3
    assert not [process for process in started - earlier if process.is_running()]
    assert dict(os.environ) == environment
    assert capfd.readouterr() == ("", "")
    assert to_json(result) == to_json(select(clients))
    assert list(result.failed) == ["site 2"]


class Tracked:
    """An array that notes each Ray node that it reaches."""

    def __init__(self, array, visits):
        self.array, self.visits = array, visits

    def __array__(self, dtype=None, copy=None):
        return self.array

    def __setstate__(self, state):
        import ray

        vars(self).update(state)
        (self.visits / ray.get_runtime_context().get_node_id()).touch()


def add_node(address):
    """A second node on loopback, as ``ray.cluster_utils`` adds one. It ends with the session."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    ports = {"node_manager_port": 0, "min_worker_port": 0, "max_worker_port": 0}
    settings = RayParams(
        gcs_address=address, node_ip_address="127.0.0.1", object_store_memory=100 * 2**20, **ports
    )
    Node(settings, head=False, shutdown_at_exit=False, spawn_reaper=False)


def with_own_cluster(arguments, visits, report):
    """Runs where Ray is already up: first beside that Ray, then on it with a second node."""
    import ray

    keepsake, address = ray.put("still here"), ray.get_runtime_context().gcs_address
    with redirect_stdout(io.StringIO()) as out:
        status = main([*arguments, "--engine", "flower"])
    jobs = [len(ray._private.state.jobs())]
    add_node(address)
    wait_until(lambda: ray.cluster_resources()["CPU"] == 2, "the second node", 60)
    clients = [(Tracked(X, visits), y) for X, y in linear_clients()]
    joined = select(clients, engine="flower", ray_address=address)
    return {
        "beside": (status, out.getvalue()),
        "joined": joined,
        "keepsake": ray.get(keepsake),
        "jobs": [*jobs, len(ray._private.state.jobs())],
        "nodes": {node["NodeID"] for node in ray.nodes()},
        "actors": [actor["ActorClassName"] for actor in ray._private.state.actors().values()],
    }


@pytest.mark.xdist_group("own cluster")
@pytest.mark.slow
class TestWithTheCallersCluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def seen(tmp_path_factory):
        table, visits = (
            tmp_path_factory.mktemp("table") / "a.csv",
            tmp_path_factory.mktemp("visits"),
        )
        patients().to_csv(table, index=False)
        arguments = ["select", str(table), "--target=outcome", "--site-column=site", "--refine"]
        with pytest.MonkeyPatch.context() as patch:
            limit_cpus(patch, 1)
            seen = run_isolated(partial(with_own_cluster, arguments, visits))
        return seen | {"arguments": arguments, "visited": {file.name for file in visits.iterdir()}}

    def test_tables_with_refine(self, seen, cli):
        assert seen["beside"] == cli(*seen["arguments"])[:2]
        assert seen["beside"][0] == 0

    def test_it_is_used_only_when_given(self, seen):
        assert (seen["keepsake"], seen["jobs"]) == ("still here", [1, 2])

    def test_both_nodes_vote_and_no_actor_holds_the_rows(self, seen):
        assert seen["joined"].selected == ["x1", "x4"]
        assert to_json(seen["joined"]) == to_json(select(linear_clients()))
        assert len(seen["nodes"]) == 2
        assert seen["visited"] == seen["nodes"]
        assert seen["actors"] == ["ClientAppActor"] * 2


def test_too_few_replies_is_the_same_error(monkeypatch):
    limit_cpus(monkeypatch, 1)
    with pytest.raises(QuorumError, match=r"sites (0, 1|1, 0): the target is constant"):
        select([(X, 0 * y) for X, y in linear_clients(2)], engine="flower")


def without_resources(report):
    from flwr.clientapp import ClientApp

    from flwr_support.transports.ray.runtime import simulate_apps

    simulate_apps(lambda grid, context: time.sleep(3600), ClientApp(), 2)


def dies(report):
    os._exit(3)


def hangs(report):
    time.sleep(3600)


@pytest.mark.parametrize(
    ("job", "patience", "message"),
    [(without_resources, 200, "simulation failed"), (dies, 200, "died"), (hangs, 1, "no progress")],
)
def test_a_failure_of_ray_is_an_error_and_no_hang(job, patience, message, monkeypatch):
    limit_cpus(monkeypatch, 0)
    with pytest.raises(SimulationError, match=message):
        run_isolated(job, patience=patience)


def test_an_address_without_a_cluster():
    with pytest.raises(SimulationError, match="no Ray cluster answers"):
        select(linear_clients(), engine="flower", ray_address=f"127.0.0.1:{free_port()}")


def test_killing_the_caller_ends_ray():
    command = [sys.executable, "-m", "flwr_support", "simulate", "--clients", "2000"]
    with subprocess.Popen(command, cwd=ROOT) as caller:
        descendants = partial(psutil.Process(caller.pid).children, recursive=True)
        try:
            started = wait_until(lambda: len(descendants()) > 3 and descendants(), "Ray")
        finally:
            caller.kill()
    alive = psutil.wait_procs(started, timeout=30)[1]
    assert [process for process in alive if process.status() != "zombie"] == []


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_simulate_stays_on_loopback(tmp_path):
    """With none of the switches set beforehand, so the launcher must set them."""
    bare = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    tracer = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,sendto,sendmsg",
        "-o",
        tmp_path / "trace",
    ]
    command = [sys.executable, "-m", "flwr_support", "simulate", "--json"]
    document = json.loads(subprocess.check_output([*tracer, *command], env=bare, cwd=ROOT))
    trace = (tmp_path / "trace").read_text(errors="replace")
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', trace))
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert (len(document["answered"]), set(document["selected"])) == (
        200,
        set(document["true_support"]),
    )
    assert [file.name for file in tmp_path.iterdir()] == ["trace"]
