"""Users' files, in and out.

A table is read in layers, each of which can be used alone:

    bytes -> rows (csv_rows, xlsx_rows) -> sheet -> columns (mapping) -> typed records
"""
