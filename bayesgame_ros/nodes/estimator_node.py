"""The estimator as a managed node: its lifecycle and its services."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.task import Future
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.health.state import Health
from bayesgame_ros.nodes.diagnostics import Diagnostics
from bayesgame_ros.nodes.pipeline import Pipeline
from bayesgame_ros.nodes.rviz import markers
from bayesgame_ros.nodes.support.helper import Helper
from bayesgame_ros.nodes.support.parameters import LiveParameters, Parameters, StartParameters
from bayesgame_ros.nodes.support.rclpy_internals import catch_invalid_transitions, keep_every_tick
from bayesgame_ros.nodes.support.runtime import every, latched
from bayesgame_ros.support import progress

_UNCONFIGURED = "The node is not configured; trigger its configure transition first"


class EstimatorNode(LifecycleNode):
    """Configuring loads the game and any checkpoint. Activating subscribes.

    Without a `helper`, forecasts and the plant's test run on threads of this process.
    """

    def __init__(self, helper: Helper | None = None, **options: Any) -> None:
        super().__init__("bayesgame", **options)
        self._helper = helper
        self.pipeline: Pipeline | None = None
        self._failure, self._ticks = "", 0
        self._start = Parameters(self, StartParameters(), accept=self._refuse_once_configured)
        self._live = Parameters(self, LiveParameters())
        self._diagnostics = Diagnostics(self)
        self._health = self.create_publisher(msg.Health, "~/health", latched())
        self._health_marker = self.create_publisher(Marker, "~/health_marker", 1)
        self._saves: list[tuple[concurrent.futures.Future[str], Any]] = []
        self._offer("reset", Pipeline.reset, "The posterior is the prior again")
        self._offer("pause", lambda p: setattr(p, "paused", True), "Paused")
        self._offer("resume", lambda p: setattr(p, "paused", False), "Running")
        self.create_service(Trigger, "~/save", self._save, callback_group=ReentrantCallbackGroup())
        catch_invalid_transitions(self, self._refuse_transition)
        every(self, 0.1, self._tick)
        if self._start.values.autostart:
            if self.trigger_configure() != TransitionCallbackReturn.SUCCESS:
                raise InputError(self._failure)
            self.trigger_activate()

    def on_configure(self, state: Any) -> Any:
        try:
            with (
                progress.watching(self._show_compiling),
                progress.announcing(self.get_logger().info),
            ):
                self.pipeline = Pipeline(self, self._start.values, self._live, self._helper)
        except Exception as error:  # rclpy would swallow it without a word.
            self._failure = str(error) if isinstance(error, InputError) else repr(error)
            if self.executor:  # Otherwise the constructor raises it.
                self.get_logger().error(self._failure)
            return TransitionCallbackReturn.FAILURE
        if samples := self.pipeline.estimator.samples:
            self.get_logger().info(f"Resumed from a checkpoint of {samples} samples.")
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> Any:
        assert self.pipeline
        keep_every_tick(self, self._start.values.queue_depth)
        self.pipeline.listen()
        topics = ", ".join(source.name for source in self.pipeline.inputs)
        self.get_logger().info(f"Listening to {topics}.")
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> Any:
        assert self.pipeline
        self.pipeline.stop_listening()
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> Any:
        if self.pipeline:
            self.pipeline.close()
            self.pipeline = None
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_cleanup

    def destroy_node(self) -> None:
        self.on_cleanup(None)
        super().destroy_node()

    def _refuse_transition(self, error: RuntimeError) -> None:
        self.get_logger().error(f"That transition is not possible now: {error}")

    def _refuse_once_configured(self, values: StartParameters) -> None:
        if self.pipeline and values != self._start.values:
            raise InputError("this is read when the node is configured; clean it up first")

    def _offer(self, name: str, action: Callable[[Pipeline], None], done: str) -> None:
        def serve(request: Any, response: Any) -> Any:
            if self.pipeline:
                action(self.pipeline)
            return Trigger.Response(
                success=bool(self.pipeline), message=done if self.pipeline else _UNCONFIGURED
            )

        self.create_service(Trigger, f"~/{name}", serve)

    async def _save(self, request: Any, response: Any) -> Any:
        """Answers once the file is on disk. Updates go on meanwhile."""
        if not self.pipeline:
            return Trigger.Response(message=_UNCONFIGURED)
        if not (saver := self.pipeline.saver):
            return Trigger.Response(message="Start the node with the parameter checkpoint set")
        written = Future(executor=self.executor)
        self._saves.append((saver.save(), written))
        failure = await written
        return Trigger.Response(success=not failure, message=failure or str(saver.path))

    def _tick(self) -> None:
        while self._saves and self._saves[0][0].done():
            writing, written = self._saves.pop(0)
            written.set_result(writing.result())
        self._ticks += 1
        if self.pipeline:
            self.pipeline.tick()
        if self._ticks % 10 == 0 and self.pipeline:
            self._show(self._diagnostics.publish(self.pipeline), self.pipeline.setup)
        elif self._ticks % 10 == 0:
            self._show(Health.of([f"{_UNCONFIGURED}."]), None)

    def _show_compiling(self, state: progress.Progress) -> None:
        """This runs on a thread of its own, since no timer is served while the node configures."""
        self._show(Health.of([state.text]), None)

    def _show(self, health: Health, setup: Setup | None) -> None:
        message = msg.Health(level=health.level, sentences=health.sentences)
        message.header.stamp = self.get_clock().now().to_msg()
        self._health.publish(message)
        if setup and self._health_marker.get_subscription_count():
            self._health_marker.publish(markers.draw_health(setup, health))
