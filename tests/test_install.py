"""Real installs into a new environment, by the uv that Flower brings."""

import json
import subprocess
import sys

import pytest

from flwr_support import Selection
from tests import processes
from tests.helpers import patients
from tests.processes import copy_project, limit_cpus, release_source
from tests.released import FIRST

pytestmark = [pytest.mark.install, pytest.mark.processes, pytest.mark.xdist_group("install")]


def run(*command, **options):
    return subprocess.run(
        [str(part) for part in command], capture_output=True, text=True, **options
    )


def uv(*arguments):
    done = run(sys.executable, "-m", "uv", *arguments)
    if done.returncode and any(s in done.stderr for s in ("dns error", "tcp connect error")):
        pytest.skip("no package index is reachable")
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    """Shared, so that the dependencies are compiled once."""
    folder = tmp_path_factory.mktemp("env")
    uv("venv", "--python", sys.executable, folder)
    return folder


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    limit_cpus(monkeypatch, 1)
    return copy_project(tmp_path / "project")


def install(env, requirement):
    """Leave in the environment what the requirement asks for, and nothing else."""
    exactly = "--exact", "--reinstall-package", "flwr-support"
    uv("pip", "install", *exactly, "--python", env / "bin" / "python", requirement)


def command(env, *arguments):
    return run(env / "bin" / "flwr-support", *arguments, cwd=env)


def check_simulate(env):
    page = env / "simulated.html"
    page.unlink(missing_ok=True)
    done = command(env, "simulate", "--clients", 10, "--rows", 300, "--json", "--report", page)
    assert done.returncode == 0, done.stderr
    document = json.loads(done.stdout)
    assert set(document["selected"]) == set(document["true_support"])
    assert "Exact recovery." in page.read_text("utf-8")


@pytest.mark.slow
def test_a_git_url_without_extras_and_then_with(project, env, tmp_path):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *arguments, cwd=project, check=True)
    install(env, f"flwr-support @ git+{project.as_uri()}")

    patients(seed=1).to_parquet(tmp_path / "a.parquet")
    patients(seed=2).to_excel(tmp_path / "b.xlsx", index=False)
    patients(seed=3).to_csv(tmp_path / "c.csv", index=False)
    done = command(env, "select", tmp_path, "--target", "outcome", "--refine", "--json")
    assert set(json.loads(done.stdout)["selected"]) == {"age", "income", "smoker=yes"}
    done = command(env, "simulate")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "'simulation' extra" in done.stderr

    install(env, f"flwr-support[simulation] @ git+{project.as_uri()}")
    check_simulate(env)


def wheel_of(project):
    uv("build", "--wheel", "--python", sys.executable, project)
    (wheel,) = (project / "dist").glob("*.whl")
    return wheel


@pytest.mark.slow
def test_a_wheel(project, env):
    install(env, f"{wheel_of(project)}[simulation]")
    check_simulate(env)


@pytest.mark.slow
def test_a_wheel_deploys_a_study_and_names_a_site_of_the_first_release(project, env, tmp_path):
    first = release_source(FIRST, tmp_path)
    install(env, wheel_of(project))
    with processes.lab(env / "bin") as lab:
        link = lab.start_link()
        for number in range(2):
            lab.start_node(link, number)
        lab.start_node(link, 2, PYTHONPATH=str(first))
        options = "--target outcome --exclude site --rule graded --sites site0,site1,site2"
        lab.run("flwr-support", "study", "site0.csv", *options.split(), "--output", "study.toml")
        lab.run("flwr-support", "app", "study.toml", "--output", "my-study")
        run = lab.submit("-c", "connect-timeout=86400", app="my-study")
        status, log = lab.outcome(run)
        assert status == "completed", log
        saved = lab.home / "link" / "support-vote" / f"{run}.json"
        result, page = Selection.load(saved), saved.with_suffix(".html").read_text("utf-8")
    assert {name.partition("=")[0] for name in result.selected} == {"age", "income", "smoker"}
    assert (result.answered, list(result.failed)) == (("site0", "site1"), ["site2"])
    assert "too old" in result.failed["site2"]
    assert "income" in page
