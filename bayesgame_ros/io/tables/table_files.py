"""Tells the format of a file of tables, and says how to export one that is not read."""

from pathlib import Path

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.csv_table import CsvTable
from bayesgame_ros.io.tables.long_table import LongTable
from bayesgame_ros.io.tables.lvm_table import TITLE, lvm_tables
from bayesgame_ros.io.tables.mat_table import mat_tables
from bayesgame_ros.io.tables.table import Table, TableOptions

SUFFIXES = (".csv", ".tsv", ".txt", ".lvm", ".mat")
_SHEET = "a spreadsheet", "save it as CSV"
_FOREIGN = {  # By the first bytes, or by the suffix.
    (b"\xd0\xcf\x11\xe0", ".xlsx", ".xlsm", ".xls", ".ods"): _SHEET,
    (b"PAR1", ".parquet"): ("a Parquet file", "convert it with pandas: read_parquet, to_csv"),
    (b"ARROW1", ".feather", ".arrow"): ("an Arrow file", "use pandas: read_feather, to_csv"),
    (b"TDSm", ".tdms"): ("a TDMS file", "export it from LabVIEW or DIAdem as .lvm or CSV"),
    (b"\x93NUMPY", ".npy", ".npz"): ("a NumPy file", "write it with scipy.io.savemat"),
    (b"\x89HDF", ".h5", ".hdf5"): ("an HDF5 file", "write its arrays with scipy.io.savemat"),
    (b"ULog", ".ulg"): ("a ULog file", "convert it with ulog2csv, and give the folder"),
    (b"\x80\x04", ".pkl", ".pickle"): ("a pickle", "write it with pandas' to_csv"),
    (b"MDF  ", ".mf4", ".mdf"): ("an MDF file", "export it as CSV, for instance with asammdf"),
    (".c3d",): ("a C3D file", "export it as CSV from the motion-capture software"),
    (".json", ".jsonl"): ("a JSON file", "convert it with pandas: read_json, to_csv"),
    (b"PK\x03\x04", b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", ".tar"): ("an archive", "unpack it"),
}


def open_tables(path: Path, options: TableOptions, stamped: bool = False) -> list[Table]:
    """`stamped` says that the file holds one topic."""
    with path.open("rb") as file:
        magic, suffix = file.read(64), path.suffix.lower()
    if magic.startswith(b"MATLAB ") and (suffix == ".mat" or b"MAT-file" in magic):
        return mat_tables(path, options)
    for marks, (name, cure) in _FOREIGN.items():
        if any(magic.startswith(m) if isinstance(m, bytes) else m == suffix for m in marks):
            raise InputError(f"it is {name}, which is not read; {cure}")
    if suffix == ".mat":  # Version 4 has no title.
        return mat_tables(path, options)
    if TITLE.encode() in magic.replace(b"\0", b""):
        return lvm_tables(path, options)
    wide = CsvTable(path, options, stamped)
    return [LongTable.of(wide) or wide]


def table_files(folder: Path) -> list[Path]:
    files = (file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES)
    return sorted(file for file in files if file.is_file() and not file.name.startswith("."))
