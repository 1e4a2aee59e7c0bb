"""The `estimator` executable."""

from bayesgame_ros.nodes.generate import require_messages


def main() -> None:
    require_messages()
    from bayesgame_ros.nodes.estimator_node import EstimatorNode
    from bayesgame_ros.nodes.runtime import run

    run(EstimatorNode)


if __name__ == "__main__":
    main()
