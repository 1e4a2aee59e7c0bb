"""The variables of a MATLAB file as plain Python values, alike for all versions of the format.

A struct is a dictionary. A struct array and a cell are lists, unless they have one entry. Version
7.3 is HDF5, and its arrays stay in the file. The earlier versions must be loaded whole.
"""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.table import MAX_COLUMNS

_DEEPEST = 16  # Structs and cells are followed only so deep.
_LONGEST_NAME = 1024  # A longer text is no name of a signal, and is not read.
_NUMERIC_CLASSES = re.compile(r"double|single|logical|u?int\d+")


class Numbers(NamedTuple):
    """An array of real numbers, which is indexed in MATLAB's order of the axes."""

    stored: Any
    is_transposed: bool = False
    """Whether it is stored with its axes reversed, as in HDF5."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self.stored.shape[::-1] if self.is_transposed else self.stored.shape)

    def read(self, index: tuple[int | slice, ...]) -> Any:
        """Return the number or the vector at this index."""
        return self.stored[index[::-1] if self.is_transposed else index]


class Instance(NamedTuple):
    """An object, such as a timeseries. Only MATLAB knows how to read it."""

    class_name: str


def load_variables(path: Path, open_files: ExitStack) -> dict[str, Any]:
    """Return the variables by name. Their numbers can be read until `open_files` is closed."""
    import h5py  # These take a while to import.
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy warns of the objects that it cannot read.
            if h5py.is_hdf5(path):
                file = open_files.enter_context(h5py.File(path, "r"))
                return dict(_Hdf5Reader(file).convert(file, depth=0))
            return _loaded_variables(loadmat(path, simplify_cells=True))
    except PermissionError:
        raise
    except MemoryError:
        raise InputError("it does not fit into memory; save it with -v7.3") from None
    except Exception:  # Each library has its own errors for damage.
        raise InputError("it is damaged or is no MATLAB file; save it again") from None


def _is_variable(name: str) -> bool:
    """Return whether a name is the user's. __header__ and #refs# are the file's bookkeeping."""
    return name[:1].isalpha()


def _loaded_variables(loaded: dict[str, Any]) -> dict[str, Any]:
    """Return what SciPy has loaded. Some versions list an object as 'None', with its name in it."""
    variables = {}
    for name, value in loaded.items():
        if name == "None" and "s0" in _field_names(value):
            name = _text_in(value, "s0")
        if _is_variable(name):
            variables[name] = _convert_loaded(value, depth=1)
    return variables


def _convert_loaded(value: Any, depth: int) -> Any:
    """Return the plain form of a value that SciPy has loaded, or None if it is of no use."""
    if depth > _DEEPEST:
        return None
    for class_field in {"s2", "_Class"}.intersection(_field_names(value)):
        return Instance(_text_in(value, class_field))
    if isinstance(value, np.ndarray) and getattr(value, "classname", None):
        return Instance(value.classname)  # type: ignore[attr-defined]
    if hasattr(value, "_fieldnames"):  # SciPy leaves some nested structs as objects of its own.
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        return {name: _convert_loaded(member, depth + 1) for name, member in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, list):
        return [_convert_loaded(entry, depth + 1) for entry in value]
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    return Numbers(array) if array.dtype.kind in "fiub" else None


def _field_names(value: Any) -> tuple[str, ...]:
    return (value.dtype.names or ()) if isinstance(value, np.ndarray) else ()


def _text_in(record: Any, field: str) -> str:
    text = np.asarray(record[field]).ravel()[0]
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


class _Hdf5Reader:
    """Converts the groups and datasets of one file of version 7.3."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._visited: set[Any] = set()
        """The structs and cells so far. Each is read once, since links may form a loop."""

    def convert(self, node: Any, depth: int) -> Any:
        """Return the plain form of a group or a dataset, or None if it is of no use."""
        is_group = hasattr(node, "keys")
        class_name = _class_of(node) or ("struct" if is_group else "double")
        if depth > _DEEPEST or not _is_stored_here(node) or node.attrs.get("MATLAB_empty"):
            return None
        if class_name in ("struct", "cell"):
            if node in self._visited:
                return None
            self._visited.add(node)
            return self._struct(node, depth) if is_group else _unwrap(self._entries(node, depth))
        if class_name == "char":
            is_name = not is_group and node.size <= _LONGEST_NAME
            return (
                node[()].astype("<u2").tobytes().decode("utf-16-le", "replace") if is_name else ""
            )
        if not _NUMERIC_CLASSES.fullmatch(class_name):
            return Instance(class_name)
        is_real = not is_group and node.dtype.kind in "fiub"  # A sparse matrix is a group.
        return Numbers(node, is_transposed=True) if is_real else None

    def _struct(self, group: Any, depth: int) -> Any:
        """Return a struct, or a struct array: its fields are references that have no class."""
        members = {
            name: group[name]
            for name in group
            if _is_variable(name) and type(group.get(name, getlink=True)).__name__ == "HardLink"
        }
        is_array = depth > 0 and members and all(map(_is_field_of_array, members.values()))
        if not is_array:
            return {name: self.convert(member, depth + 1) for name, member in members.items()}
        fields = [self._entries(member, depth + 1) for member in members.values()]
        return _unwrap([dict(zip(members, values)) for values in zip(*fields)])

    def _entries(self, references: Any, depth: int) -> list[Any]:
        """Return what an array of references points to. A very long one holds no signals."""
        if references.size > MAX_COLUMNS or not _is_stored_here(references):
            return []
        return [self.convert(self._file[each], depth + 1) for each in references[()].T.ravel()]


def _class_of(node: Any) -> str:
    return np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()


def _is_field_of_array(member: Any) -> bool:
    return getattr(member, "dtype", None) == np.dtype(object) and not _class_of(member)


def _is_stored_here(node: Any) -> bool:
    """Return whether a dataset's numbers lie in the log. HDF5 can point into other files."""
    return not (getattr(node, "external", None) or getattr(node, "is_virtual", False))


def _unwrap(entries: list[Any]) -> Any:
    return entries[0] if len(entries) == 1 else entries
