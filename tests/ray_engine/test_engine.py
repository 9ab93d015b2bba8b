import json
import os
import re
import shutil
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from flwr_support import QuorumError, SimulationError, select
from flwr_support.carriers.ray_engine.launcher import run_isolated
from flwr_support.result.document import to_json
from tests.conftest import ROOT
from tests.helpers import linear_clients, patients
from tests.processes import free_port, wait_until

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


def test_tables_with_refine(cli, tmp_path):
    patients().to_csv(tmp_path / "a.csv", index=False)
    arguments = (
        "select",
        tmp_path / "a.csv",
        "--target",
        "outcome",
        "--site-column",
        "site",
        "--refine",
    )
    assert cli(*arguments, "--engine", "flower")[:2] == cli(*arguments)[:2]


def with_own_ray(report):
    """Runs where Ray is already up, and uses that Ray as a cluster too."""
    import ray

    keepsake, clients = ray.put("still here"), linear_clients(3)
    alone = select(clients, engine="flower")
    address = ray.get_runtime_context().gcs_address
    jobs = len(ray._private.state.jobs())
    joined = select(clients, engine="flower", ray_address=address)
    return ray.get(keepsake), alone.selected, joined.selected, jobs, len(ray._private.state.jobs())


def test_the_callers_ray_is_used_only_when_given():
    assert run_isolated(with_own_ray) == ("still here", ["x1", "x4"], ["x1", "x4"], 1, 2)


def test_too_few_replies_is_the_same_error():
    with pytest.raises(QuorumError, match=r"sites (0, 1|1, 0): the target is constant"):
        select([(X, 0 * y) for X, y in linear_clients(2)], engine="flower")


def without_resources(report):
    import ray
    from flwr.clientapp import ClientApp

    from flwr_support.carriers.ray_engine.runtime import simulate_apps

    ray.shutdown()
    ray.init("local", num_cpus=0, include_dashboard=False)
    simulate_apps(lambda grid, context: time.sleep(3600), ClientApp(), 2)


def dies(report):
    os._exit(3)


def hangs(report):
    time.sleep(3600)


@pytest.mark.parametrize(
    ("job", "patience", "message"),
    [(without_resources, 200, "simulation failed"), (dies, 200, "died"), (hangs, 1, "no progress")],
)
def test_a_failure_of_ray_is_an_error_and_no_hang(job, patience, message):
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
