"""The live window, for rqt and for `bayesgame view`."""
