"""Dispatch a small grid in cvxpy, with frequency limits that secure its largest unit's trip."""

import cvxpy as cp

import freqclear

grid = freqclear.Grid(nominal_frequency_hz=50, max_rocof_hz_per_s=1, max_deviation_hz=0.8)
nuclear = cp.Variable(bounds=[0, 1800])  # MW. Its trip is the loss.
units = cp.Variable(integer=True, bounds=[0, 60])  # gas units on, of 500 MW and 2,500 MW.s each
gas, slow = cp.Variable(nonneg=True), cp.Variable(nonneg=True)  # their output and response, in MW
fast = cp.Variable(bounds=[0, 600])  # MW of response from batteries

dispatch = [nuclear + gas == 12_000, gas >= 200 * units, gas + slow <= 500 * units]
limits = freqclear.frequency_limits(
    grid, loss_mw=nuclear, inertia_mws=2500 * units, responses={(0, 10): slow, (0.5, 0.5): fast}
)
cost = 10 * nuclear + 50 * gas + 3000 * units + 12 * fast
cp.Problem(cp.Minimize(cost), dispatch + limits).solve(solver=cp.SCIP)

print(f"{cost.value:,.0f} an hour, with {units.value:.0f} gas units on")
print(f"nuclear {nuclear.value:.0f} MW, slow {slow.value:.0f} MW, fast {fast.value:.0f} MW")
