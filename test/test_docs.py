"""The manual's examples run, and its tables name every key."""

import json
import re
import shlex

import pytest

from bayesgame_ros import load_game
from bayesgame_ros.config import schema
from helpers import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def run_commands(name, bayesgame):
    lines = [line for block in blocks(name, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("bayesgame ")]
    assert commands
    for command in commands:
        status, text = bayesgame(*command)
        assert status == 0, text


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "knee.yaml").write_text(blocks("own-robot.md", "yaml")[0])


@pytest.mark.slow
def test_own_robot_offline(bayesgame, tmp_path):
    run_commands("own-robot.md", bayesgame)
    players = json.loads((tmp_path / "out/knee_bag/summary.json").read_text())["players"]
    assert players["person"]["mean"][-2:] == pytest.approx([8, 0.5], rel=0.1)
    assert players["motor"]["mean"][-2:] == pytest.approx([3, 1.5], rel=0.1)
    assert players["person"]["warnings"] == []


@pytest.mark.slow
def test_own_robot_live(graph, bayesgame):
    load_game("knee.yaml").estimator()
    graph.start(config="knee.yaml")
    posteriors = graph.posteriors("person")
    graph.start("robot", config="knee.yaml", speed=2)
    graph.until(lambda: posteriors[-1].samples >= 1590)
    assert list(posteriors[-1].mean[-2:]) == pytest.approx([8, 0.5], rel=0.1)


@pytest.mark.slow
def test_replay_page(bayesgame, tmp_path):
    run_commands("replay.md", bayesgame)
    assert len((tmp_path / "out/comparison.csv").read_text().splitlines()) == 21


@pytest.mark.slow
def test_trials_page(bayesgame, tmp_path):
    run_commands("trials.md", bayesgame)
    probed, unprobed = (
        json.loads((tmp_path / f"out/{name}/summary.json").read_text())["players"]["human"]
        for name in ("probed", "unprobed")
    )
    assert unprobed["std"][3] > 2 * probed["std"][3]
    assert probed["warnings"] == []
    assert "probing input" in " ".join(unprobed["warnings"])


@pytest.mark.slow
def test_library_page():
    names = {}
    exec("\n".join(blocks("library.md", "python")), names)
    assert names["forecast"].epsilon == 0.01


def test_every_key_of_the_game_file_is_explained():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", page("game-file.md")))))
    sections = [
        each
        for each in vars(schema).values()
        if isinstance(each, type) and issubclass(each, schema.Section)
    ]
    assert {key for section in sections for key in section.model_fields} <= words


def test_every_parameter_is_explained(messages):
    from bayesgame_ros.nodes.robot_node import RobotParameters
    from bayesgame_ros.nodes.support.parameters import LiveParameters, StartParameters

    for model in (StartParameters, LiveParameters, RobotParameters):
        for name in model.model_fields:
            assert f"`{name}`" in page("ros.md")


def test_links_lead_somewhere():
    for file in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[#)]", file.read_text(encoding="utf-8")):
            assert (file.parent / target).exists(), f"{file.name} links to {target}"


def test_imports_point_one_way():
    """In the order of docs/architecture.md."""
    layers = [
        "game",
        "inference",
        "forecast",
        "signals",
        "config",
        "health",
        "nodes",
        "viz",
        "offline",
    ]
    for k, layer in enumerate(layers):
        for file in (ROOT / "bayesgame_ros" / layer).glob("*.py"):
            used = re.findall(r"from bayesgame_ros\.(\w+)", file.read_text(encoding="utf-8"))
            assert not {*used} & {*layers[k + 1 :]}, file
