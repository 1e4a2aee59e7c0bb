"""MATLAB's layouts give the same columns in the old format and in version 7.3."""

import struct

import h5py
import numpy as np
import pytest
from scipy import io
from test_lab_exports import assert_read_in_full
from test_tables import ENTRIES, NAMES, TIMES, VALUES, read

from bayesgame_ros import InputError
from bayesgame_ros.io.logs import open_log

# Here a dictionary is a struct, a list a struct array, and a tuple a cell.


def write_old(path, variables):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(member) for name, member in value.items()}
        if isinstance(value, list):
            records = [tuple(convert(entry).values()) for entry in value]
            return np.array(records, dtype=[(name, object) for name in value[0]])
        if isinstance(value, tuple):
            cell = np.empty(len(value), dtype=object)
            for index, entry in enumerate(value):
                cell[index] = convert(entry)
            return cell
        return value

    io.savemat(path, convert(variables))


def write_hdf5(path, variables):
    def references(values):
        nodes = [store(file["#refs#"], str(next(names)), value) for value in values]
        return np.array([[node.ref] for node in nodes], dtype=h5py.ref_dtype)

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                store(node, field, member)
        elif isinstance(value, list):
            node, kind = group.create_group(name), "struct"
            for field in value[0]:
                node[field] = references([entry[field] for entry in value])
        elif isinstance(value, tuple):
            node, kind = group.create_dataset(name, data=references(value)), "cell"
        elif not np.size(value) or (isinstance(value, str) and not value):
            node, kind = group.create_dataset(name, data=np.zeros(2, "uint64")), "double"
            node.attrs["MATLAB_empty"] = 1
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
            node, kind = group.create_dataset(name, data=codes[:, None]), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    names = iter(range(10**6))
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def simulink(labels, times=TIMES):
    signals = [
        {"values": values.reshape(1, 1, -1), "dimensions": np.ones(2), "label": label}
        for label, values in zip(labels, VALUES.T)
    ]
    return {"scope": {"time": times, "signals": signals, "blockName": "rig/Scope"}}


def controldesk(names, paths):
    """Return two rasters with as many values, of which the signals have the second."""
    rasters = [{"Name": "slow", "Data": 3 * TIMES}, {"Name": "fast", "Data": TIMES}]
    signals = [
        {"Name": name, "Path": path, "XIndex": 2, "Data": values}
        for name, path, values in zip(names, paths, VALUES.T)
    ]
    return {"rec": {"X": rasters, "Y": signals}}


PATHS = [f"scope.signals[{k}].values" for k in range(4)]
MIXED = ["größe", PATHS[1], PATHS[2], PATHS[3]]
LAYOUTS = {
    "labels": (simulink(NAMES), NAMES),
    "paths of labelled signals": (simulink(NAMES), PATHS),
    "empty and repeated labels": (simulink(["größe", "", "u", "u"]), MIXED),
    "a label that is a variable too": (simulink(["x", *NAMES[1:]]) | {"x": TIMES}, PATHS),
    "a labelled vector": (
        {"out": {"time": TIMES, "signals": {"values": VALUES.T[:, None], "label": "x"}}},
        ENTRIES,
    ),
    "rasters": (controldesk(NAMES, ["Model"] * 4), NAMES),
    "namesakes in blocks": (controldesk(["Out1"] * 4, NAMES), [f"{name}/Out1" for name in NAMES]),
    "a cell": ({"t": TIMES, "x": tuple(VALUES.T)}, ENTRIES),
    "a cell of one": ({"t": TIMES, "x": (VALUES,)}, ENTRIES),
    "structs in a cell": (
        {"runs": ("note", {"t": 2 * TIMES, "x": -VALUES}, {"t": TIMES, "x": VALUES})},
        [f"runs[2].{entry}" for entry in ENTRIES],
    ),
    "a matrix at each time": (
        {"t": TIMES, "x": VALUES.T.reshape(2, 2, -1)},
        ["x[0][0]", "x[0][1]", "x[1][0]", "x[1][1]"],
    ),
}


@pytest.mark.parametrize("write", [write_old, write_hdf5])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_plain_files_samples(layout, write, tmp_path):
    variables, columns = LAYOUTS[layout]
    assert_read_in_full(tmp_path, lambda path: write(path, variables), columns, name="log.mat")


@pytest.mark.parametrize("write", [write_old, write_hdf5])
def test_a_structure_without_time_takes_a_rate_and_lists_each_signal_once(write, tmp_path):
    variables = simulink(NAMES, times=np.zeros(0))
    rate = "signals.csv.rate=100"
    assert_read_in_full(tmp_path, lambda path: write(path, variables), NAMES, rate, name="log.mat")
    with open_log(tmp_path / "log.mat", rate=100) as log:
        table = log.tables[0]
        assert [table.columns[column] for column in table.signals] == NAMES


OBJECT_ID = np.array([0xDD000000, 2, 1, 1, 1, 1], dtype="<u4")


def add_old_timeseries(path, variables):
    """Append an array of the opaque class: its name, its type system, its class and its handle."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    shape = element(5, struct.pack("<ii", 6, 1))
    handle = element(14, flags(13) + shape + element(1, b"") + element(6, OBJECT_ID.tobytes()))
    texts = b"".join(element(1, text) for text in (b"knee", b"MCOS", b"timeseries"))
    write_old(path, variables)
    with path.open("ab") as file:
        file.write(element(14, flags(17) + texts + handle))


def add_hdf5_timeseries(path, variables):
    write_hdf5(path, variables)
    with h5py.File(path, "r+") as file:
        file["knee"] = OBJECT_ID[None]
        file["knee"].attrs.update(MATLAB_class=np.bytes_("timeseries"), MATLAB_object_decode=3)


@pytest.mark.parametrize("write", [add_old_timeseries, add_hdf5_timeseries])
@pytest.mark.parametrize("others", [{}, {"tout": TIMES}, {"gains": VALUES[0]}])
def test_a_timeseries_is_named_with_its_export(write, others, tmp_path):
    with pytest.raises(InputError, match=r"knee is a timeseries.*time = knee\.Time"):
        read(tmp_path, lambda path: write(path, others), name="log.mat")


def test_a_cell_that_holds_itself_is_read_once(tmp_path):
    def write(path):
        write_hdf5(path, {"t": TIMES, "x": VALUES, "loop": tuple("abcdef")})
        with h5py.File(path, "r+") as file:
            file["loop"][:, 0] = [file["loop"].ref] * 6

    assert_read_in_full(tmp_path, write, ENTRIES, name="log.mat")
