"""Copies a sample into the row that compiled code reads, and checks its lengths on the way."""

from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.options import EstimatorOptions
from bayesgame_ros.inference.sampling.preprocessing import Preprocessor


class SampleLoader:
    """Knows which parts a sample must have, and where each goes in the preprocessor's row."""

    def __init__(self, game: Game, options: EstimatorOptions, preprocessor: Preprocessor) -> None:
        row = preprocessor.columns.split(preprocessor.row)
        self._players = len(game.roles)
        self._state = row.state
        self._reference = row.reference
        self._measured_inputs = [
            (i, row.inputs[role.inputs])
            for i, role in enumerate(game.roles)
            if role.name not in options.unmeasured
        ]
        self._derivative = row.derivative if options.derivative == "measured" else None
        self._disturbances = row.disturbances if game.disturbance_size else None

    def load(self, sample: Sample) -> bool:
        """Copy the sample. Return False if a part that is needed is missing or of a wrong length.

        It runs for every sample, so the checks are written out rather than called.
        """
        states = len(self._state)
        try:
            if len(sample.state) != states or len(sample.inputs) != self._players:
                return False
            self._state[:] = sample.state
            if sample.reference is not None and len(sample.reference) != states:
                return False
            self._reference[:] = 0.0 if sample.reference is None else sample.reference
            for player, slot in self._measured_inputs:
                values = sample.inputs[player]
                if values is None or len(values) != len(slot):
                    return False
                slot[:] = values
            if self._derivative is not None:
                if sample.derivative is None or len(sample.derivative) != states:
                    return False
                self._derivative[:] = sample.derivative
            if self._disturbances is not None:
                values = sample.disturbances
                if values is None or len(values) != len(self._disturbances):
                    return False
                self._disturbances[:] = values
        except (TypeError, ValueError):  # A part is no sequence of numbers.
            return False
        return True
