"""The `forecaster` executable."""

from bayesgame_ros.nodes.support.generate import require_messages


def main() -> None:
    """Run the forecaster's node, which can only be imported once the messages are built."""
    require_messages()
    from bayesgame_ros.nodes.forecaster_node import ForecasterNode
    from bayesgame_ros.nodes.support.runtime import run_node

    run_node(ForecasterNode)


if __name__ == "__main__":
    main()
