"""Compiles functions with Numba, and keeps the machine code between runs.

docs/architecture.md has the rules that compiled code must keep.
"""

from bayesgame_ros._jit.functions import bind, c_address, compiled, inlined, lean

__all__ = ["bind", "c_address", "compiled", "inlined", "lean"]
