"""The `robot` executable."""

from bayesgame_ros.nodes.support.generate import require_messages


def main() -> None:
    require_messages()
    from bayesgame_ros.nodes.robot_node import RobotNode
    from bayesgame_ros.nodes.support.runtime import run

    run(RobotNode, RobotNode.play)


if __name__ == "__main__":
    main()
