"""A series of trials on the running estimator, over real DDS."""

import csv
import json
import shutil
import signal

import numpy as np
import pytest
from node_helpers import encoded, reached

from helpers import ROOT, fed, shipped, stamped

pytestmark = pytest.mark.usefixtures("messages")


def assert_learned_from(trial, setup, samples, used):
    """Check a trial's summary against an estimator that is given the samples directly."""
    summary = json.loads((trial / "summary.json").read_text())
    assert (summary["samples"]["used"], summary["samples"]["dropped"]) == (used, 0)
    for posterior in fed(setup.estimator(), samples).posteriors:
        mean = summary["players"][posterior.player]["mean"]
        np.testing.assert_allclose(mean, posterior.mean, atol=1e-9)
    assert "<img" in (trial / "report.html").read_text(encoding="utf-8")
    assert not (trial / "recording").exists()


def samples_of(trial):
    return json.loads((trial / "summary.json").read_text())["samples"]["used"]


@pytest.mark.slow
def test_a_series_loses_no_sample_and_overwrites_nothing(graph, tmp_path):
    from std_srvs.srv import Trigger

    setup = shipped("lq_paper")
    samples = list(setup.simulate())[:500]
    series = tmp_path / "series"
    (series / "trial_002").mkdir(parents=True)
    node = graph.start(config="lq_paper", trials=str(series))
    posteriors = graph.posteriors("player1")
    publishers = graph.publishers(setup)
    client = graph.node.create_client(Trigger, "bayesgame/end_trial")
    assert "no samples yet" in graph.call("end_trial").message

    # The first trial ends while samples stream, and the second starts from the prior.
    graph.send(publishers, encoded(setup, samples[:100]))
    graph.until(reached(posteriors, 100))
    reply = client.call_async(Trigger.Request())
    graph.send(publishers, encoded(setup, samples[100:300]))
    graph.until(reply.done)
    assert (reply.result().success, reply.result().message) == (True, str(series / "trial_003"))
    first = samples_of(series / "trial_003")
    graph.until(reached(posteriors, 300 - first))

    # The third goes on from the second's posterior, and is ended by the node's own end.
    assert graph.set("trial_start", "posterior").successful
    assert graph.call("end_trial").success
    graph.send(publishers, encoded(setup, samples[300:]))
    graph.until(reached(posteriors, 500 - first))
    node.terminate()
    assert node.wait(30) == 0
    graph.until(lambda: "trial_005" in (series / "trials.csv").read_text())

    assert_learned_from(series / "trial_003", setup, samples[:first], first)
    assert_learned_from(series / "trial_004", setup, samples[first:300], 300 - first)
    assert_learned_from(series / "trial_005", setup, samples[first:], 200)
    rows = list(csv.DictReader((series / "trials.csv").read_text().splitlines()))
    assert [row["trial"] for row in rows[::2]] == ["trial_003", "trial_004", "trial_005"]
    assert "trial_cut_short" not in (series / "trials.csv").read_text()
    assert not list((series / "trial_002").iterdir())


@pytest.mark.slow
def test_the_trial_of_a_killed_node_is_finished_by_the_next(graph, tmp_path):
    setup = shipped("lq_paper")
    samples = list(setup.simulate())[:150]
    node = graph.start(config="lq_paper", trials=str(tmp_path))
    posteriors = graph.posteriors("player1")
    publishers = graph.publishers(setup)
    graph.send(publishers, encoded(setup, samples[:50]))
    graph.until(reached(posteriors, 50))
    assert graph.call("reset").success  # This begins the trial again.
    graph.send(publishers, encoded(setup, samples[50:]))
    recorded = tmp_path / "trial_001/recording/samples"
    graph.until(lambda: recorded.stat().st_size == 100 * 8 * (1 + setup.mapping.width))
    node.send_signal(signal.SIGKILL)
    node.wait()

    node = graph.start(config="lq_paper", trials=str(tmp_path))
    graph.until((tmp_path / "comparison.png").exists)
    assert_learned_from(tmp_path / "trial_001", setup, samples[50:], 100)
    assert "trial_cut_short" in (tmp_path / "trials.csv").read_text()
    node.terminate()
    assert node.wait(30) == 0
    assert not (tmp_path / "trial_002").exists()


@pytest.mark.slow
def test_a_clock_that_restarts_ends_the_trial_where_it_resets(graph, tmp_path):
    keys = stamped(shipped("person"))
    setup = shipped("person", *keys)
    messages = encoded(setup, list(setup.simulate())[:300], 10**9)
    overrides = ";".join([*keys, "forecast.rate=0"])
    graph.start(config="person", overrides=overrides, trials=str(tmp_path), reset_on_time_jump=True)
    posteriors = graph.posteriors("human")
    publishers = graph.publishers(setup)
    graph.send(publishers, messages, speed=4)
    graph.until(reached(posteriors, 300))
    graph.send(publishers, messages[:100])
    graph.until((tmp_path / "comparison.png").exists)
    assert samples_of(tmp_path / "trial_001") == 300


def test_a_damaged_recording_is_kept_and_explained(bayesgame, tmp_path):
    shutil.copytree(ROOT / "test/stored/recording_v1", tmp_path / "trial_001/recording")
    (tmp_path / "trial_001/recording/trial.json").write_text("{")
    assert bayesgame("finish", tmp_path / "trial_001")[0] == 2
    assert "damaged" in (tmp_path / "trial_001/error.txt").read_text()
    assert (tmp_path / "trial_001/recording/samples").exists()


def test_without_a_folder_the_service_names_the_parameter(graph):
    from std_srvs.srv import Trigger

    node = graph.start_here(config="lq_paper")
    reply = node.create_client(Trigger, "~/end_trial").call_async(Trigger.Request())
    graph.until(reply.done, node)
    assert not reply.result().success
    assert "parameter trials" in reply.result().message


def test_a_trial_that_is_being_recorded_is_not_finished(graph, bayesgame, tmp_path):
    graph.start_here(config="lq_paper", trials=str(tmp_path))
    status, text = bayesgame("finish", tmp_path / "trial_001")
    assert status == 2
    assert "still recording" in text


def test_a_stored_recording_of_format_1_is_finished(bayesgame, tmp_path):
    setup = shipped("lq_paper")
    trial = tmp_path / "trial_001"
    shutil.copytree(ROOT / "test/stored/recording_v1", trial / "recording")
    assert bayesgame("finish", trial)[0] == 0
    assert_learned_from(trial, setup, list(setup.simulate())[:20], 20)
