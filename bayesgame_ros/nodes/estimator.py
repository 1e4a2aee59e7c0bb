"""The `estimator` executable."""

from functools import partial

from bayesgame_ros.nodes.support.generate import require_messages


def main() -> None:
    require_messages()
    from bayesgame_ros.nodes.estimator_node import EstimatorNode
    from bayesgame_ros.nodes.support.helper import Helper
    from bayesgame_ros.nodes.support.runtime import run

    run(partial(EstimatorNode, Helper.if_possible()))


if __name__ == "__main__":
    main()
