"""Find the cheapest secure awards and their prices, and prove how near the least cost they are.

`pipeline` runs the steps, and is the place to start reading.

- Search: `search` leads it, `incumbent` holds its best solution and bounds, and `heuristics`,
  `unit_counts` (fleets of standard sizes), `decomposition` (large fleets) and `baskets` (long days
  of linked offers) are its methods.
  `baskets` cuts the day into `windows`, and takes its bounds from `basket_paths`.
- Solvers: `lp` solves the convex relaxation, `trust_region` adds the limits that are only nearly
  convex, `milp` calls the integer solvers, and `branching` is a plain one for small programs.
  `conic` and `intervals` are other formulations.
  `symmetry` makes an LP count equal trips once.
- After the search: `safeguards`, `awards`, `pricing`, `uniform_pricing` and `diagnostics`.
  `time_budget` keeps time for them.

A *family* is a set of offers that links join, or one unit over all its periods. A *system* row or
column belongs to the totals of goods or to a constraint, and to no offer. A *lumpy* offer has a
minimum volume, and so an integer variable. Costs and volumes are in the program's scaled units
unless a name says otherwise.
"""
