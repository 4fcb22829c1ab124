"""`frequency_limits`, against arithmetic and a direct integration of the swing equation."""

import runpy
from random import Random

import cvxpy as cp
import numpy as np
import pytest
from pydantic import ValidationError

from freqclear import Grid, frequency_limits
from tests.paths import ROOT

approx = pytest.approx
# Inertia may give up 2 x 0.8 / 50 = 3.2% of its energy, and each MW of loss needs 25 MW.s.
GRID = {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8}
SECURE = {"loss_mw": 1000, "inertia_mws": 100_000, "responses": {(0, 10): 2000}}


def limits(grid=None, **changes):
    return frequency_limits(Grid(**GRID | (grid or {})), **SECURE | changes)


def least(objective, constraints, solver=cp.CLARABEL):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=solver)


def least_inertia_mws(grid=None, **changes):
    inertia = cp.Variable()
    return least(inertia, limits(grid, inertia_mws=inertia, **changes))


def nadir_hz(loss_mw, inertia_mws, responses):
    """The deepest fall on a 50 Hz grid, by the midpoint rule in steps of 1 ms."""
    time_s = np.arange(0.0005, 30, 0.001)
    power_mw = sum(
        mw * (np.clip((time_s - delay_s) / ramp_s, 0, 1) if ramp_s else time_s > delay_s)
        for (delay_s, ramp_s), mw in responses.items()
    )
    return np.cumsum(loss_mw - power_mw).max() * 0.001 * 50 / (2 * inertia_mws)


@pytest.mark.parametrize(
    ("responses", "missing_mws"),
    [
        ({(0, 10): 2000}, 1000 * 5 / 2),
        ({(0, 10): 1000}, 1000 * 10 / 2),
        ({(2, 10): 2000}, 1000 * (2 + 5 / 2)),
        ({(3, 0): 5000}, 1000 * 3),
        ({(0, 2): 400, (5, 4): 1200}, 400 * 1 + 600 * (5 + 2 / 2)),
        ({(0, 10): 2000, (6, 1): 9000}, 1000 * 5 / 2),  # The second starts after the nadir.
        ({(0, 0): 1000}, 25_000 * 0.032),  # Only the RoCoF limit binds.
    ],
)
def test_inertia_covers_the_energy_that_is_missing_until_the_nadir(responses, missing_mws):
    assert least_inertia_mws(responses=responses) == approx(missing_mws / 0.032, rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_cheapest_mix_of_any_shapes_falls_exactly_to_the_limit(seed):
    rng = Random(seed)
    shapes = {
        (rng.choice([0.2, round(rng.uniform(0, 3), 2)]), rng.choice([0, rng.uniform(1, 12)]))
        for _ in range(rng.randint(1, 6))
    }
    volumes = {shape: cp.Variable() for shape in sorted(shapes)}
    inertia, loss_mw = cp.Variable(), rng.uniform(300, 1800)
    cost = 0.1 * inertia + sum(rng.uniform(5, 15) * mw for mw in volumes.values())
    grid = {"max_rocof_hz_per_s": 10}
    least(cost, limits(grid, loss_mw=loss_mw, inertia_mws=inertia, responses=volumes))
    bought = {shape: mw.value for shape, mw in volumes.items()}
    assert sum(bought.values()) >= loss_mw * (1 - 1e-6)
    assert nadir_hz(loss_mw, inertia.value, bought) == approx(0.8, rel=1e-4)


@pytest.mark.parametrize(
    ("grid", "changes", "inertia_mws"),
    [
        ({"nominal_frequency_hz": 60}, {}, 2500 * 60 / 1.6),
        ({"max_rocof_hz_per_s": 0.125}, {}, 1000 * 50 / 0.25),
        ({"start_deviation_hz": 0.3}, {}, 2500 * 50 / 1.0),
        ({"max_rise_hz": 0.5}, {}, 2500 * 50 / 1.6),
        ({"max_rise_hz": 0.5, "start_deviation_hz": 0.1}, {"direction": "down"}, 2500 * 50 / 0.8),
        ({"max_steady_deviation_hz": 0.2}, {}, 2500 * 50 / 1.6),
    ],
)
def test_each_field_of_the_grid_counts(grid, changes, inertia_mws):
    assert least_inertia_mws(grid, **changes) == approx(inertia_mws, rel=1e-5)


def test_each_limit_counts_uncertain_inertia_at_its_own_confidence():
    grid = {"rocof_confidence": 0.97725, "nadir_confidence": 0.841345}  # 2 and 1 deviations
    demand = {"demand_inertia_mws": 10_000, "demand_inertia_std_mws": 3000}
    assert least_inertia_mws(grid, **demand) == approx(78_125 - 7000, rel=1e-5)
    at_once = {"responses": {(0, 0): 1000}}
    assert least_inertia_mws(grid, **demand, **at_once) == approx(25_000 - 4000, rel=1e-5)
    doubtful = demand | {"demand_inertia_std_mws": 50_000}
    assert least_inertia_mws(grid, **doubtful) == approx(78_125, rel=1e-5)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCIP])
@pytest.mark.parametrize(
    ("changes", "is_secure"),
    [
        ({"inertia_mws": 78_200}, True),
        ({"inertia_mws": 78_000}, False),
        ({"inertia_mws": 24_000, "responses": {(0, 0): 2000}}, False),
        ({"responses": {(0, 1): 999}}, False),
        ({"responses": {}}, False),
        ({"responses": {}, "loss_mw": 0, "inertia_mws": 0}, True),
    ],
)
def test_constants_are_feasible_only_if_they_are_secure(changes, is_secure, solver):
    assert least(0, limits(**changes), solver) == (0 if is_secure else np.inf)


def test_the_first_dual_is_the_marginal_cost_of_the_loss():
    # R = P^2 T / (2 x 3,200 MW.s), so dR/dP = 2 R / P.
    response = cp.Variable()
    constraints = limits(responses={(0, 10): response})
    assert least(response, constraints) == approx(1562.5, rel=1e-5)
    assert constraints[0].dual_value == approx(3.125, rel=1e-3)


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_arrays_state_a_contingency_for_each_element(shape):
    loss_mw, slow = np.reshape([500, 1000, 1500, 0], shape), cp.Variable(shape)
    least(cp.sum(slow), limits(loss_mw=loss_mw, responses={(0, 10): slow, (0, 0): 100}))
    assert slow.value.ravel() == approx([400, 900**2 / 640, 1400**2 / 640, 0], abs=0.01)


def test_a_convex_loss_a_concave_response_and_a_parameter():
    outputs, headroom, inertia = cp.Variable(2), cp.Variable(), cp.Parameter()
    responses = {(0, 10): cp.minimum(headroom, 2560)}
    constraints = limits(loss_mw=cp.max(outputs), inertia_mws=inertia, responses=responses)
    problem = cp.Problem(cp.Maximize(cp.sum(outputs)), constraints)
    for inertia.value, loss_mw in [(100_000, 1280), (225_000, 1920)]:
        assert problem.solve(solver=cp.CLARABEL) == approx(2 * loss_mw, rel=1e-5)


def test_steps_alone_leave_a_mixed_integer_program_linear():
    units = cp.Variable(integer=True)
    constraints = limits(inertia_mws=10_000 * units, responses={(1, 0): 600, (2, 0): 600})
    assert least(units, constraints, cp.HIGHS) == approx(5)  # 1,400 MW.s / 0.032 is 43,750.


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"loss_mw": -1}, ValueError, "loss_mw must be finite, and 0 or more, not -1"),
        ({"loss_mw": cp.Constant(-1)}, ValueError, "loss_mw must be finite"),
        ({"inertia_mws": [1, np.nan]}, ValueError, "inertia_mws must be finite"),
        ({"loss_mw": []}, ValueError, "loss_mw is empty"),
        ({"loss_mw": "1000"}, TypeError, "loss_mw must be a number"),
        ({"loss_mw": [cp.Variable(), cp.Variable()]}, TypeError, "or one cvxpy expression"),
        ({"loss_mw": cp.sqrt(cp.Variable())}, ValueError, "loss_mw must be convex"),
        ({"inertia_mws": cp.Variable() * cp.Variable()}, ValueError, "must be concave"),
        ({"loss_mw": [1, 2], "inertia_mws": cp.Variable(3)}, ValueError, r"inertia_mws has \(3,\)"),
        ({"responses": [(0, 10)]}, TypeError, "responses must map"),
        ({"responses": {10: 2000}}, TypeError, r"must be \(delay_s, delivery_time_s\), not 10"),
        ({"responses": {(-1, 10): 2000}}, ValueError, "both times must be finite"),
        ({"responses": {(0, 10): None}}, TypeError, r"responses\[\(0, 10\)\] must be a number"),
        ({"direction": "both"}, ValueError, "must be 'up' or 'down'"),
        ({"demand_inertia_mws": cp.Variable()}, TypeError, "not a cvxpy expression"),
    ],
)
def test_a_bad_argument_is_refused_by_name(changes, error, message):
    with pytest.raises(error, match=message):
        limits(**changes)


def test_a_grid_may_be_a_dict_and_is_checked_again_after_an_edit():
    assert least(0, frequency_limits(GRID, **SECURE)) == 0
    with pytest.raises(ValidationError, match="max_deviation_hz"):
        frequency_limits(GRID | {"max_deviation_hz": 49.2}, **SECURE)
    edited = Grid(**GRID)
    edited.start_deviation_hz = 0.9
    with pytest.raises(ValidationError, match="start_deviation_hz must be under"):
        frequency_limits(edited, **SECURE)


def test_the_example_is_secure_and_no_other_commitment_is_cheaper(capsys):
    found = runpy.run_path(str(ROOT / "examples" / "frequency_limits.py"))
    nuclear, units, slow, fast = (found[x].value for x in ("nuclear", "units", "slow", "fast"))
    assert nadir_hz(nuclear, 2500 * units, {(0, 10): slow, (0.5, 0.5): fast}) <= 0.8 * (1 + 1e-5)
    assert f"{units:.0f} gas units on" in capsys.readouterr().out

    # Every whole number of units, with all its headroom as response, over a grid of battery MW.
    units, fast = np.meshgrid(np.arange(21, 61), np.arange(0, 601.0))
    time_s = np.arange(1, 10, 0.05)[:, None, None]
    # The nadir limit at each time, with slow = 500 units - 12,000 + nuclear, solved for nuclear.
    spare_mws = 80 * units + fast * (time_s - 0.75) + (500 * units - 12_000) * time_s**2 / 20
    nuclear = (spare_mws / (time_s - time_s**2 / 20)).min(axis=0).clip(max=1800)
    is_possible = (12_000 - nuclear >= 200 * units) & (500 * units + fast >= 12_000)
    cost = 600_000 - 40 * nuclear + 3000 * units + 12 * fast
    assert found["cost"].value == approx(cost[is_possible].min(), rel=1e-4)


@pytest.mark.parametrize("loss_mw", [0.001, 0.02, 2])
def test_scip_secures_the_loss_of_a_microgrid(loss_mw):
    # A ramp of 10 s lets P^2 10 / (2 R) go missing, which may be 3.2% of 100 P.
    mw = cp.Variable()
    secure = limits(loss_mw=loss_mw, inertia_mws=100 * loss_mw, responses={(0, 10): mw})
    assert least(mw, secure, cp.SCIP) == approx(loss_mw * 5 / 3.2, rel=1e-4)


def test_a_negative_loss_earns_no_negative_inertia():
    loss, inertia = cp.Variable(), cp.Variable()
    secure = limits(loss_mw=loss, inertia_mws=inertia, responses={})
    assert least(inertia, [*secure, loss == -5]) == approx(0, abs=1e-6)
