"""The live window as an rqt plugin, which plugin.xml names."""

from typing import Any

from rqt_gui_py.plugin import Plugin

from bayesgame_ros.nodes.support.generate import ensure_messages


class BayesGamePlugin(Plugin):
    """Puts a `Window` into rqt, and keeps its settings in rqt's perspective."""

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        ensure_messages()
        from bayesgame_ros.viz.qt.window import Window  # It imports the messages.

        self.setObjectName("BayesGamePlugin")
        self._window = Window(context.node.context)
        instance = context.serial_number()
        if instance > 1:
            self._window.setWindowTitle(f"{self._window.windowTitle()} ({instance})")
        context.add_widget(self._window)

    def save_settings(self, plugin_settings: Any, instance_settings: Any) -> None:
        for key, value in self._window.settings().items():
            instance_settings.set_value(key, value)

    def restore_settings(self, plugin_settings: Any, instance_settings: Any) -> None:
        self._window.restore(instance_settings.value)

    def shutdown_plugin(self) -> None:
        self._window.shutdown()
