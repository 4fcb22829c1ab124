"""Users' files, in and out. A table is read in steps:

| step                              | modules                                 |
|-----------------------------------|-----------------------------------------|
| bytes to text or a workbook       | text, archives, look_alikes             |
| those to rows of cells            | csv_rows, workbooks, number_formats     |
| rows to a header and what is read | sheet, filters, mapping, fields         |
| cells to values                   | readers, numbers, times                 |
| the units and zones that hold     | units, zones, remarks                   |
| values to records                 | table, records                          |
| a record's times to periods       | spans, spacing, schedule                |
| records to documents              | offers, forecasts, series               |

Doubt is refused with its cause (errors). What is read but may surprise is told (notices).
"""
