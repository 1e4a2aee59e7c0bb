"""The `forecaster` executable."""

from bayesgame_ros.nodes.support.generate import require_messages


def main() -> None:
    require_messages()
    from bayesgame_ros.nodes.forecaster_node import ForecasterNode
    from bayesgame_ros.nodes.support.runtime import run

    run(ForecasterNode)


if __name__ == "__main__":
    main()
