"""Reads CSV, MATLAB and LabVIEW files.

`table_log` is the entry point. It opens a `Table` for each file through `table_files`, and turns
the rows into streams through `table_streams`.
"""
