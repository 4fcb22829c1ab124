"""Controllers that are doing nothing are not simulated, and must still act once they are called."""

import numpy as np
import pytest

from clearing.documents.products import Product
from clearing.physics.integrator import Controllers, Portfolio, integrate
from clearing.physics.whole_event import Event, Excursions
from tests.clearing.controller_markets import curve
from tests.clearing.controller_oracle import STEP_S, deviations_hz

LOSS_MW, MOMENTUM = 1000.0, 4000.0
RELAY = {"trigger_deviation_hz": 0.3, "delay_s": 0.5}
DROOP = {"delay_s": 0.5, "delivery_time_s": 1, "deadband_hz": 0.1, "curve": curve((0.25, 1))}


def portfolio(services, damping=0.0):
    laws = Controllers([Product(**product) for product, _ in services], "up")
    mw = np.array([mw for _, mw in services], float)
    return Portfolio(50.0, 0.0, 25 * MOMENTUM, damping, laws, mw, np.zeros((0, 3)))


@pytest.mark.parametrize(
    "idle",
    [
        DROOP,  # It is at full power for seconds, and then backs off.
        # Frequency is back inside the deadband before the droop sees that it left.
        DROOP | {"delay_s": 8, "deadband_hz": 0.35, "curve": curve((0.4, 1))},
        DROOP | {"direction": "down"},
        DROOP | {"direction": "down", "delay_s": 0, "lag_s": 2},
        DROOP | {"sustain_s": 2, "curve": curve((0.12, 1))},  # It stops while at full power.
        {"trigger_deviation_hz": 0.2, "direction": "down"},
    ],
)
def test_a_controller_wakes_when_another_integrator_says(idle):
    # The relay's surplus takes frequency from its nadir to well past nominal.
    services = [(RELAY, 1100), (idle, 200)]
    step_s, duration_s = 0.01, 40
    x = np.empty(round(duration_s / step_s))
    model = portfolio(services).swing_model(step_s, len(x))
    integrate(model, LOSS_MW, x, len(x), len(x), (-np.inf, np.inf), None)
    expected = deviations_hz(MOMENTUM, LOSS_MW, 0, services, duration_s)
    assert x == pytest.approx(expected[:: round(step_s / STEP_S)][: len(x)], abs=1e-3)


@pytest.mark.parametrize(
    ("services", "damping", "stays"),
    [
        ([(RELAY, 900)], 400, True),  # It rests at 100 MW / (400 MW/Hz) below nominal.
        ([(RELAY, 1100)], 200, False),
        # 1 MW lifts frequency by only 0.1 Hz in the 400 s that are followed, but does not stop.
        ([(RELAY, 1001)], 0, False),
        # In a delay of 2 s, 1,000 MW too much lifts frequency by 0.5 Hz.
        ([(DROOP | {"delay_s": 2}, 2000)], 0, False),
    ],
)
def test_the_other_direction_is_idle_only_if_frequency_never_crosses_nominal(
    services, damping, stays
):
    event = Event(portfolio(services, damping), LOSS_MW, Excursions(0.8, 0.8, 0.8, 0.5, 0.5))
    assert event.stays_on_loss_side == stays
