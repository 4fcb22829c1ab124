"""The RoCoF, steady-state and nadir limits as cvxpy constraints, for any optimisation model.

`frequency_limits` gives them to a user's own model. The `conic` formulation uses the same
`conic_limits`. The default formulation never imports this module, as cvxpy is slow to import.
"""

from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from math import inf
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias, get_args

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from clearing.documents.mistakes import raise_mistakes
from clearing.documents.products import Direction
from clearing.documents.terms import Grid
from clearing.model.arrays import Floats, Indices
from clearing.physics.contingency import inertia_per_loss_s, usable_inertia_share

Quantity: TypeAlias = ArrayLike | cp.Expression

# SCIP's tolerance on a cone is absolute, so the cones of a smaller loss are scaled up to this size,
# by at most this factor.
_WELL_SCALED_MW, _MAX_CONE_SCALE = 1000.0, 1e7


class Ramps(NamedTuple):
    """Response as vectors, with an entry for each contingency and each shape that answers it."""

    contingency: Indices
    delay_s: Floats
    delivery_time_s: Floats
    mw: cp.Expression


def frequency_limits(
    grid: Grid | Mapping[str, Any],
    *,
    loss_mw: Quantity,
    inertia_mws: Quantity,
    responses: Mapping[tuple[float, float], Quantity],
    direction: Direction = "up",
    demand_inertia_mws: ArrayLike = 0.0,
    demand_inertia_std_mws: ArrayLike = 0.0,
) -> list[cp.Constraint]:
    """Return the cvxpy constraints under which frequency is secure after a loss.

    They are the limits of Badesa, Teng and Strbac (2020), for a loss ``P``, inertia ``H`` and
    response ``R_s`` of each shape ``s``::

        RoCoF:         H >= P f0 / (2 max_rocof_hz_per_s)
        steady state:  sum R_s >= P
        nadir:         P t - sum R_s E_s(t) <= 2 df H / f0,  for every t >= 0

    ``f0`` is the nominal frequency, ``df`` is the deviation limit less ``start_deviation_hz``,
    and ``E_s(t)`` is the energy that 1 MW of shape ``s`` has delivered by time ``t``.

    The nadir limit is exact, and is stated as second-order cones with no binaries. So a linear
    program becomes an SOCP, which Clarabel solves, and a mixed-integer one becomes an MISOCP,
    which SCIP solves. If every delivery time is 0, all the constraints are linear.

    There is no load damping. As in a clearing, ramps keep their power until frequency is back,
    so ``sum R_s >= P`` is the steady-state limit for any ``max_steady_deviation_hz``.

    Each quantity is a number, an array or a cvxpy expression. Arrays of one shape state a
    contingency for each element, such as one for each hour, and a scalar applies to them all.

    SCIP holds cones to an absolute tolerance, which is allowed for if the loss is a constant. If
    it is a variable or a parameter of under about 10 MW, state every power and inertia in kW and
    kW.s. Otherwise SCIP's nadir can be too deep, by 3% for a loss of 20 kW.

    Args:
        grid: The frequency limits, as a `Grid` or a dict of its fields.
        loss_mw: The loss to secure, in MW. An expression must be convex.
        inertia_mws: The inertia that survives the loss, in MW.s. An expression must be concave.
        responses: The MW of response, by ``(delay_s, delivery_time_s)``. Each gives nothing for
            ``delay_s`` after the loss, and then ramps to full power over ``delivery_time_s``,
            which is 0 for a step. An expression must be concave, and is held at 0 or more.
        direction: ``"up"`` for the fall after a loss of supply. ``"down"`` is for the rise after
            a loss of demand, whose limit is the grid's ``max_rise_hz``.
        demand_inertia_mws: The mean of further, uncertain inertia in demand, in MW.s.
        demand_inertia_std_mws: Its standard deviation, in MW.s. Each limit counts the inertia
            that is there with the grid's ``rocof_confidence`` or ``nadir_confidence``.

    Returns:
        Constraints to add to a ``cvxpy.Problem``. If every argument is constant, they are
        feasible exactly when the loss is secure. The dual value of the first is the marginal
        cost of securing 1 MW more of loss, as a flat array with an entry for each contingency.

    Raises:
        pydantic.ValidationError: The grid is not valid.
        TypeError: An argument is of the wrong type.
        ValueError: A number is negative or not finite, arrays differ in shape, an expression
            has the wrong curvature, or the direction is unknown.
    """
    grid = Grid.model_validate(dict(grid) if isinstance(grid, Grid) else grid)
    raise_mistakes("Grid", grid.mistakes())
    if direction not in get_args(Direction):
        raise ValueError(f"direction must be 'up' or 'down', not {direction!r}")
    if not isinstance(responses, Mapping):
        raise TypeError("responses must map (delay_s, delivery_time_s) to MW, as in {(0, 10): 900}")
    delay_s, delivery_time_s = np.array([_times(key) for key in responses]).reshape(-1, 2).T

    mean_mws = _numbers("demand_inertia_mws", demand_inertia_mws)
    std_mws = _numbers("demand_inertia_std_mws", demand_inertia_std_mws)
    loss, inertia, mean, std, *volumes = _as_vectors(
        {
            "loss_mw": loss_mw,
            "inertia_mws": inertia_mws,
            "demand_inertia_mws": mean_mws,
            "demand_inertia_std_mws": std_mws,
            **{f"responses[{key}]": mw for key, mw in responses.items()},
        }
    )
    rocof_inertia, nadir_inertia = (
        inertia + np.maximum(mean.value - NormalDist().inv_cdf(confidence) * std.value, 0)
        for confidence in (grid.rocof_confidence, grid.nadir_confidence)
    )

    # With this variable no constraint is constant. cvxpy's interface to SCIP drops those that are.
    secured = cp.Variable(loss.size, nonneg=not responses)  # Else inertia could be negative.
    constraints = [secured >= loss]
    response = cp.hstack(volumes) if volumes else cp.Constant(np.zeros(0))
    if not response.is_affine():  # A cone takes only affine arguments.
        available, response = response, cp.Variable(response.size)
        constraints.append(response <= available)
    ramps = Ramps(
        contingency=np.tile(np.arange(loss.size), len(volumes)),
        delay_s=np.repeat(delay_s, loss.size),
        delivery_time_s=np.repeat(delivery_time_s, loss.size),
        mw=response,
    )
    scale = None
    if not loss.variables() and not loss.parameters():
        size_mw = np.where(loss.value > 0, loss.value, _WELL_SCALED_MW)
        scale = (_WELL_SCALED_MW / size_mw).clip(1, _MAX_CONE_SCALE)[ramps.contingency]
    inertias = rocof_inertia, nadir_inertia
    return constraints + conic_limits(grid, direction, secured, *inertias, ramps, scale)


def conic_limits(
    grid: Grid,
    direction: Direction,
    loss: cp.Variable,
    rocof_inertia: cp.Expression,
    nadir_inertia: cp.Expression,
    ramps: Ramps,
    cone_scale: Floats | None = None,
) -> list[cp.Constraint]:
    """Return the three limits for a vector of contingencies, in any one unit of power.

    Let p_s be the power that shape s gives at the nadir. It comes d_s + T_s p_s / (2 R_s) late
    on average, so the energy that is missing by the nadir is sum (d_s p_s + T_s p_s^2 / (2 R_s)).
    The true p_s are those that make this least, so it is enough that some p_s and w_s satisfy:

        H >= P f0 / (2 r)                            RoCoF; its dual is rho
        0 <= p_s <= R_s,  sum p_s >= P               steady state; its dual is λ
        p_s^2 <= w_s R_s                             a rotated cone for each shape
        sum (d_s p_s + T_s w_s / 2) <= 2 df H / f0   nadir; its dual is μ

    `cone_scale` multiplies both sides of each ramp's cone, which changes only its conditioning.
    """
    rocof = rocof_inertia >= inertia_per_loss_s(grid) * loss
    if not len(ramps.contingency):
        return [rocof, loss <= 0]

    R, d, T = ramps.mw, ramps.delay_s, ramps.delivery_time_s
    p = cp.Variable(R.size, nonneg=True)
    lateness, cones = cp.multiply(d, p), []
    if T.any():
        w = cp.Variable(R.size, nonneg=True)
        lateness += cp.multiply(T, w) / 2
        bound, *vector = (
            each if cone_scale is None else cp.multiply(cone_scale, each)
            for each in (w + R, 2 * p, w - R)
        )
        cones = [w <= R, cp.SOC(bound, cp.vstack(vector))]
    sum_over_shapes = sparse.eye_array(loss.size, format="csc")[:, ramps.contingency]
    steady_state = sum_over_shapes @ p >= loss
    nadir = sum_over_shapes @ lateness <= usable_inertia_share(grid, direction) * nadir_inertia
    return [rocof, p <= R, *cones, steady_state, nadir]


def _times(key: Any) -> tuple[float, float]:
    """Check one key of `responses`."""
    is_pair = isinstance(key, tuple) and len(key) == 2
    if not is_pair or not all(isinstance(x, Real) and not isinstance(x, bool) for x in key):
        raise TypeError(f"each key of responses must be (delay_s, delivery_time_s), not {key!r}")
    if not all(0 <= seconds < inf for seconds in key):
        raise ValueError(f"responses[{key}]: both times must be finite, and 0 or more")
    return float(key[0]), float(key[1])


def _numbers(name: str, value: Any, expected: str = "a number or an array of numbers") -> Floats:
    """Check a constant argument."""
    if isinstance(value, cp.Expression):
        raise TypeError(f"{name} must be {expected}, not a cvxpy expression")
    try:
        array = np.asarray(float(value) if isinstance(value, Fraction | Decimal) else value)
    except ValueError:  # The list is ragged, or holds cvxpy expressions.
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {expected}, not {value!r:.60}")
    if not array.size:
        raise ValueError(f"{name} is empty")
    if len(wrong := array[~(np.isfinite(array) & (array >= 0))]):
        raise ValueError(f"{name} must be finite, and 0 or more, not {wrong[0]:g}")
    return array.astype(float)


def _expression(name: str, value: Quantity) -> cp.Expression:
    """Check an argument that may be a cvxpy expression."""
    expected = "a number, an array of numbers or one cvxpy expression"
    if not isinstance(value, cp.Expression):
        return cp.Constant(_numbers(name, value, expected))
    if value.is_complex():
        raise TypeError(f"{name} must be real, not complex")
    if not value.variables() and not value.parameters():
        _numbers(name, value.value, expected)
    is_loss = name == "loss_mw"
    if not (value.is_convex() if is_loss else value.is_concave()):
        raise ValueError(
            f"{name} must be {'convex' if is_loss else 'concave'} by cvxpy's rules, as a linear "
            f"expression is, but its curvature is {value.curvature.lower()}"
        )
    return value


def _as_vectors(arguments: Mapping[str, Quantity]) -> list[cp.Expression]:
    """Check the arguments, and return each as a vector with an element for each contingency."""
    expressions = {name: _expression(name, value) for name, value in arguments.items()}
    shapes = {name: each.shape for name, each in expressions.items() if each.size != 1}
    if len(set(shapes.values())) > 1:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(f"arrays must all have one shape, but {listed}")
    size = max(each.size for each in expressions.values())
    vectors = (cp.vec(each, order="C") for each in expressions.values())
    return [each if each.size == size else each[0] * np.ones(size) for each in vectors]
