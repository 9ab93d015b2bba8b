"""A SuperLink and SuperNodes as real processes, each node with a CSV file."""

import json
import os
import re
import shlex
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from flwr_support import Selection, select
from flwr_support.transports.ray.launcher import end_session
from tests import processes
from tests.conftest import ROOT
from tests.helpers import patients
from tests.processes import free_port, listens, wait_until

pytestmark = pytest.mark.processes

EXPECTED = {"age", "income", "smoker=yes"}
FEATURES = "age,income,smoker=yes,noise"


def node_id(lab, number):
    return wait_until(
        lambda: re.search(r"SuperNode ID: (\d+)", lab.log(f"node{number}")), "a node"
    )[1]


def submit(lab, settings):
    common = f'target="outcome" features="{FEATURES}" output="{lab.home}/result.json"'
    (lab.home / "result.json").unlink(missing_ok=True)
    return lab.submit("-c", f"{common} {settings}")


def result_of(lab, run):
    status, log = lab.outcome(run)
    assert status == "completed", log
    assert "Selected 3 of 4 features" in log
    return Selection.load(lab.home / "result.json")


def locally(count, **options):
    frames = {f"site{number}": patients(seed=number) for number in range(count)}
    tables = {name: t.assign(smoker=t["smoker"] == "yes") for name, t in frames.items()}
    columns = ["age", "income", "smoker", "noise"]
    return select(
        {name: (t[columns].to_numpy(float), t["outcome"]) for name, t in tables.items()}, **options
    )


@pytest.mark.xdist_group("four nodes")
class TestFourNodes:
    """Only the first three consent to sums. The last test stalls the third and kills the fourth."""

    @pytest.fixture(scope="class")
    @staticmethod
    def deployment():
        with processes.lab() as lab:
            link = lab.start_link()
            consent = ["allow-sums=true"] * 3 + [""]
            nodes = [lab.start_node(link, n, consent[n]) for n in range(4)]
            yield lab, [node_id(lab, number) for number in range(4)], nodes

    @pytest.mark.slow
    def test_three_chosen_nodes_vote_and_refine(self, deployment):
        lab, ids, _ = deployment
        result = result_of(
            lab, submit(lab, f'nodes="{",".join(ids[:3])}" refine=true max-rounds=2')
        )
        assert (set(result.selected), result.answered) == (EXPECTED, ("site0", "site1", "site2"))
        assert result.votes.tolist() == locally(3).votes.tolist()
        assert result.coef == pytest.approx(locally(3, refine=True).coef)

    @pytest.mark.slow
    def test_effects_come_from_the_nodes_that_consent(self, deployment):
        lab, _, _ = deployment
        result = result_of(lab, submit(lab, 'num-clients=4 estimate=true title="Pilot"'))
        assert (len(result.answered), list(result.fitted.left_out)) == (4, ["site3"])
        expected = locally(3, estimate=True).effects.sort_index().reset_index(drop=True)
        pd.testing.assert_frame_equal(result.effects.sort_index().reset_index(drop=True), expected)
        assert "<h1>Pilot</h1>" in (lab.home / "result.html").read_text("utf-8")

    def test_a_failed_run_is_recorded_as_failed(self, deployment):
        lab, _, _ = deployment
        status, log = lab.outcome(submit(lab, "num-clients=9 connect-timeout=1"))
        assert status == "failed"
        assert "only 4 of 9 sites connected" in log
        assert "Traceback" not in log

    def test_a_drafted_study_runs_as_it_is_and_agrees_with_ballots(self, deployment, cli):
        lab, _, _ = deployment
        wide, study, page = lab.home / "wide.csv", lab.home / "study.toml", lab.home / "r.html"
        genes = pd.DataFrame(np.ones((30, 20_000))).add_prefix("gene")
        patients(30).join(genes).to_csv(wide, index=False)
        names = ["site0", "site1", "site3"]
        options = "--target outcome --exclude site --rule graded --adjust smoker --sites"
        cli("study", wide, *options.split(), ",".join(names), "--output", study)
        study.write_text(f'output = "{page}"\n{study.read_text("utf-8")}', "utf-8")
        status, log = lab.outcome(run := lab.submit("-c", study))
        assert status == "completed", log
        result = Selection.load(lab.home / "link" / "support-vote" / f"{run}.json")
        assert (set(result.selected), result.answered) == ({"age", "income"}, tuple(names))
        assert "No site could test gene0" in page.read_text("utf-8")

        ballots = [lab.home / f"{name}.ballot" for name in names]
        for name, ballot in zip(names, ballots, strict=True):
            cli("vote", study, lab.home / f"{name}.csv", "--site", name, "--output", ballot)
        assert (
            json.loads(cli("tally", study, *ballots, "--json")[1])["p_values"]
            == result.p_values.tolist()
        )
        record = (lab.home / "node1" / "support-vote" / "record.jsonl").read_text().splitlines()
        sent = json.loads(record[-1])["sent"]
        ballot = json.loads(ballots[1].read_text())
        assert (sent["grades"], sent["shortfalls"]) == (ballot["grades"], ballot["shortfalls"])

    @pytest.mark.slow
    def test_the_example_votes_and_then_trains(self, deployment):
        lab, _, _ = deployment
        processes.check_example(lab, "-c", "num-clients=4")

    @pytest.mark.slow
    def test_nodes_lost_mid_round_are_named(self, deployment):
        lab, ids, nodes = deployment
        faults = {2: lambda pid: os.kill(pid, signal.SIGSTOP), 3: end_session}

        def requests(number):
            return lab.log(f"node{number}").count("query.support_vote")

        def strike():
            for number in [n for n in faults if requests(n) > earlier[n]]:
                faults.pop(number)(nodes[number].pid)
            return not faults

        earlier = {number: requests(number) for number in faults}
        run = submit(lab, "num-clients=4 quorum=2 reply-timeout=30")
        wait_until(strike, "the requests")
        result = result_of(lab, run)
        assert (set(result.selected), set(result.failed)) == (EXPECTED, set(ids[2:]))
        assert result.failed[ids[2]] == "no reply before the deadline"


def documented(section, language):
    """The blocks in a section of the manual."""
    text = (ROOT / "docs" / "deployment.md").read_text("utf-8").split(f"\n## {section}\n")[1]
    return re.findall(rf"```{language}\n(.*?)```", text.split("\n## ")[0], re.DOTALL)


@pytest.mark.slow
def test_a_node_with_trusted_entities_refuses_an_unsigned_app():
    key = Ed25519PrivateKey.generate().public_key()
    public = key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    (trusted,) = documented("Run only a signed app", "yaml")
    with processes.lab() as lab:
        link = lab.start_link()
        for number, text in enumerate([trusted.replace("ssh-ed25519 AAAA...", public), "{}"]):
            path = lab.home / f"trusted{number}.yaml"
            path.write_text(text)
            lab.start_node(link, number, flags=("--trusted-entities", path))
        status, log = lab.outcome(submit(lab, "num-clients=2 quorum=1"))
        assert status == "completed", log
        result = Selection.load(lab.home / "result.json")
        assert "The FAB could not be verified" in result.failed[node_id(lab, 0)]
        assert not (lab.home / "node0" / "support-vote").exists()
    assert result.answered == ("site1",)  # as the manual warns, no entities mean no check


@pytest.mark.slow
def test_the_documented_tls_recipe_survives_a_restart_and_masks_a_vote():
    if not (shutil.which("openssl") and shutil.which("ssh-keygen")):
        pytest.skip("the recipe needs openssl and ssh-keygen")
    port, section = free_port(), "TLS and node keys"

    def commands(block):
        return [shlex.split(line)[1:] for line in block.replace("8000", str(port)).splitlines()]

    (lead, site), (config,) = documented(section, "console"), documented(section, "toml")
    with processes.lab() as lab:
        *certificates, superlink = commands(lead)
        for command in certificates:
            lab.run(*command)
        link = lab.start("link", *superlink)
        lab.connect(config.replace("8000", str(port)).replace("/study", str(lab.home)), port)
        for number in range(3):
            own = site.replace("9094", str(free_port())).replace("north", f"site{number}")
            key, register, node = commands(own.replace("/data", str(lab.table(number).parent)))
            lab.run(*key)
            lab.run(*register)
            lab.start(f"node{number}", *node[:-1], f"{node[-1]} require-masking=true")
        wait_until(lambda: lab.flwr("supernode", "list", "dep").count("online") == 3, "the nodes")

        end_session(link.pid)
        wait_until(lambda: not listens(port), "the SuperLink to end")
        lab.start("link", *superlink)
        wait_until(lambda: listens(port), "the SuperLink to restart")
        result = result_of(lab, submit(lab, 'num-clients=3 secure=true rule="graded"'))
        assert "smoker=yes" in (lab.home / "result.html").read_text("utf-8")
    assert (set(result.selected), result.answered) == (EXPECTED, ("site0", "site1", "site2"))
    # Masked sums hold coarser grades, and no squares.
    assert result.p_values == pytest.approx(locally(3, rule="graded").p_values, rel=0.5)
