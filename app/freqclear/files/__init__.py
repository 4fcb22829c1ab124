"""Users' files, in and out.

The readers are in `offers`, `forecasts`, `requirements`, `readings` and `json_documents`. A table
reaches them in these steps:

| step                                         | modules                     |
|----------------------------------------------|-----------------------------|
| bytes to text, or to a workbook              | `decoding`, `workbooks`     |
| rows of cells to a header and data           | `cells`, `sheets`           |
| headers to fields, under the user's options  | `columns`, `options`        |
| the units and time zones that apply          | `units`, `remarks`, `times` |
| cells to typed records                       | `tables`                    |
| a record's times to the market's periods     | `periods`                   |

Readings have millions of rows. `long_tables` takes those steps on a sample, and then converts whole
blocks of rows to arrays, with `timestamps` for their times.

A file that is ambiguous is refused with the cause. One that is read but may surprise gets a notice.
Both are in `errors`.
"""
