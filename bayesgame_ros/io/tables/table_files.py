"""Tells the format of a file of tables, and says how to export one that is not read."""

from pathlib import Path
from typing import NamedTuple

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.long_table import LongTable
from bayesgame_ros.io.tables.lvm_table import LVM_TITLE, lvm_tables
from bayesgame_ros.io.tables.mat_table import mat_tables
from bayesgame_ros.io.tables.table import Table, TableOptions

_SUFFIXES = (".csv", ".tsv", ".txt", ".lvm", ".mat")  # Only these files of a folder are read.
_MAGIC_SIZE = 64  # The format is told from so many bytes at the start.


class _UnreadFormat(NamedTuple):
    """A format that is not read, which is known by a file's first bytes or by its suffix."""

    name: str
    cure: str
    suffixes: tuple[str, ...]
    magics: tuple[bytes, ...] = ()


# The first that fits is named. So archives come last, since .xlsx and .npz are ZIP files.
_UNREAD_FORMATS = (
    _UnreadFormat(
        name="a spreadsheet",
        cure="save it as CSV",
        suffixes=(".xlsx", ".xlsm", ".xls", ".ods"),
        magics=(b"\xd0\xcf\x11\xe0",),
    ),
    _UnreadFormat(
        name="a Parquet file",
        cure="convert it with pandas: read_parquet, to_csv",
        suffixes=(".parquet",),
        magics=(b"PAR1",),
    ),
    _UnreadFormat(
        name="an Arrow file",
        cure="use pandas: read_feather, to_csv",
        suffixes=(".feather", ".arrow"),
        magics=(b"ARROW1",),
    ),
    _UnreadFormat(
        name="a TDMS file",
        cure="export it from LabVIEW or DIAdem as .lvm or CSV",
        suffixes=(".tdms",),
        magics=(b"TDSm",),
    ),
    _UnreadFormat(
        name="a NumPy file",
        cure="write it with scipy.io.savemat",
        suffixes=(".npy", ".npz"),
        magics=(b"\x93NUMPY",),
    ),
    _UnreadFormat(
        name="an HDF5 file",
        cure="write its arrays with scipy.io.savemat",
        suffixes=(".h5", ".hdf5"),
        magics=(b"\x89HDF",),
    ),
    _UnreadFormat(
        name="a ULog file",
        cure="convert it with ulog2csv, and give the folder",
        suffixes=(".ulg",),
        magics=(b"ULog",),
    ),
    _UnreadFormat(
        name="a pickle",
        cure="write it with pandas' to_csv",
        suffixes=(".pkl", ".pickle"),
        magics=(b"\x80\x04",),
    ),
    _UnreadFormat(
        name="an MDF file",
        cure="export it as CSV, for instance with asammdf",
        suffixes=(".mf4", ".mdf"),
        magics=(b"MDF  ",),
    ),
    _UnreadFormat(
        name="a C3D file",
        cure="export it as CSV from the motion-capture software",
        suffixes=(".c3d",),
    ),
    _UnreadFormat(
        name="a JSON file",
        cure="convert it with pandas: read_json, to_csv",
        suffixes=(".json", ".jsonl"),
    ),
    _UnreadFormat(
        name="an archive",
        cure="unpack it",
        suffixes=(".tar",),
        magics=(b"PK\x03\x04", b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf"),
    ),
)


def open_tables(path: Path, options: TableOptions, stamped: bool = False) -> list[Table]:
    """Return the tables in a file. `stamped` says that it holds the messages of one topic."""
    with path.open("rb") as file:
        first_bytes = file.read(_MAGIC_SIZE)
    suffix = path.suffix.lower()

    if first_bytes.startswith(b"MATLAB ") and (suffix == ".mat" or b"MAT-file" in first_bytes):
        return mat_tables(path, options)
    for unread in _UNREAD_FORMATS:
        if suffix in unread.suffixes or first_bytes.startswith(unread.magics):
            raise InputError(f"it is {unread.name}, which is not read; {unread.cure}")
    if suffix == ".mat":  # Version 4 has no title.
        return mat_tables(path, options)
    if LVM_TITLE in first_bytes.replace(b"\0", b""):  # UTF-16 has zeros between the letters.
        return lvm_tables(path, options)
    table = CsvTable(path, options, stamped)
    return [LongTable.of(table) or table]


def table_files(folder: Path) -> list[Path]:
    """Return the files of a folder that may hold tables, without the hidden ones."""
    files = [file for file in folder.iterdir() if file.suffix.lower() in _SUFFIXES]
    return sorted(file for file in files if file.is_file() and not file.name.startswith("."))
