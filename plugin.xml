<library path=".">
  <class name="BayesGame" type="bayesgame_ros.viz.rqt_plugin.BayesGamePlugin" base_class_type="rqt_gui_py::Plugin">
    <description>Posteriors, value functions and forecasts of a running bayesgame estimator.</description>
    <qtgui>
      <group>
        <label>Visualization</label>
        <icon type="theme">folder</icon>
        <statustip>Plugins related to visualization.</statustip>
      </group>
      <label>Bayesian Game</label>
      <icon type="theme">utilities-system-monitor</icon>
      <statustip>What each player optimises, and what happens next.</statustip>
    </qtgui>
  </class>
</library>
