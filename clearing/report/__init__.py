"""Each table and chart of a result, defined once.

`tables`, `summary`, `charges` and `charts` hold the definitions, as plain data. The renderers only
draw them: `frames` with pandas, `plots` with matplotlib, and `freqclear` as files, in the terminal
and on the console's pages.
"""
