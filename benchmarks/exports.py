"""One dense CSV log in the other forms of table."""

from pathlib import Path

import h5py
import numpy as np


def write_all(log: Path) -> dict[str, Path]:
    names = log.read_text().partition("\n")[0].split(",")
    table = np.loadtxt(log, delimiter=",", skiprows=1)
    paths = {
        "long CSV": log.with_suffix(".long.csv"),
        "folder": log.with_suffix(".tables"),
        "LabVIEW": log.with_suffix(".lvm"),
        "MATLAB 7.3": log.with_suffix(".mat"),
    }
    with paths["long CSV"].open("w") as file:
        file.write("time,topic,value\n")
        for k, name in enumerate(names[1:], 1):
            np.savetxt(file, table[:, [0, k]], f"%.6f,{name},%.9g")
    paths["folder"].mkdir()
    for start in range(1, len(names), 4):
        own = np.column_stack([table[:, 0], table[:, start : start + 4]])
        header = ["time", *names[start : start + 4]]
        np.savetxt(paths["folder"] / f"{start}.csv", own, "%.9g", ",", header=",".join(header))
    title = "LabVIEW Measurement\t\n" + "\t".join(["X_Value", *names[1:]])
    np.savetxt(paths["LabVIEW"], table, "%.9g", "\t", header=title, comments="")
    with h5py.File(paths["MATLAB 7.3"], "w", userblock_size=512) as file:
        for name, column in zip(names, table.T):
            file[name] = column[None]
    return paths
