"""The live view as an rqt plugin."""

from typing import Any

from rqt_gui_py.plugin import Plugin

from bayesgame_ros.nodes.support.generate import ensure_messages


class BayesGamePlugin(Plugin):
    def __init__(self, context: Any) -> None:
        super().__init__(context)
        ensure_messages()
        from bayesgame_ros.viz.qt.window import Window

        self.setObjectName("BayesGamePlugin")
        self._window = Window(context.node.context)
        if context.serial_number() > 1:
            self._window.setWindowTitle(f"{self._window.windowTitle()} ({context.serial_number()})")
        context.add_widget(self._window)

    def save_settings(self, plugin_settings: Any, instance_settings: Any) -> None:
        for key, value in self._window.settings().items():
            instance_settings.set_value(key, value)

    def restore_settings(self, plugin_settings: Any, instance_settings: Any) -> None:
        self._window.restore(instance_settings.value)

    def shutdown_plugin(self) -> None:
        self._window.shutdown()
