"""Set the one-bus model beside 14 trips on networks, and the British trip of 9 August 2019.

    python examples/simulation/trust.py TRIPS.json EVENT.json FREQUENCY.csv docs/images

docs/trust.md describes the three files, which are not part of this repository. Nothing is fitted.
"""

import csv
import json
import sys
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from freqclear import Scenario, simulate

FIRST_FALL_S = 39  # The next loss came at 40 s.


class Trip(NamedTuple):
    """One trip, with `network` as ANDES simulated it. Falls are those of the centre of inertia."""

    name: str
    loads: str
    network: dict
    fall_hz: float
    fall_at_true_loss_hz: float

    @property
    def error(self):
        return self.fall_hz / self.network["coi_fall_hz"] - 1

    @property
    def error_at_true_loss(self):
        return self.fall_at_true_loss_hz / self.network["coi_fall_hz"] - 1

    @property
    def true_loss(self):
        """The step in the surviving machines' output, over the output that tripped."""
        return self.network["mean_electrical_step_over_loss"]

    @property
    def worst_machine_fall(self):
        return self.network["worst_machine_fall_hz"] / self.network["coi_fall_hz"]

    def worst_machine_rocof(self, window):
        return self.network[f"worst_machine_rocof_{window}"] / self.network[f"coi_rocof_{window}"]


def trips(cases):
    def fall_hz(scenario, scale):
        scaled = scenario | {"loss_mw": scenario["loss_mw"] * scale}
        return simulate(Scenario.model_validate(scaled)).nadir_deviation_hz

    return [
        Trip(
            name=f"{case['case']}, bus {case['bus']}",
            loads=case["loads"].removeprefix("constant "),
            network=case["andes"],
            fall_hz=fall_hz(case["scenario"], 1),
            fall_at_true_loss_hz=fall_hz(
                case["scenario"], case["andes"]["mean_electrical_step_over_loss"]
            ),
        )
        for case in cases
    ]


def held_mw(service):
    """One service was held as secondary response only."""
    return service.get("held_mw") or service["held_secondary_mw"]


def delivered_share(service):
    return service["delivered_mw"] / held_mw(service)


def arrived_share(event):
    response = event["response"]
    return sum(each["delivered_mw"] for each in response) / sum(map(held_mw, response))


def product(service):
    """Static response has no slope, so it is a relay."""
    if service["deadband_hz"] == service["full_at_hz"]:
        return {"trigger_deviation_hz": service["full_at_hz"], "lag_s": service["lag_s"]}
    curve = [{"deviation_hz": service["full_at_hz"], "share": 1}]
    return {"deadband_hz": service["deadband_hz"], "curve": curve, "lag_s": service["lag_s"]}


def replay(event, recorded, counted_share):
    """`counted_share` takes one of the event's services."""
    losses = [{"time_s": each["at_s"], "loss_mw": each["mw"]} for each in event["losses"]]
    losses.append({"time_s": event["load_shed"]["at_s"], "loss_mw": -event["load_shed"]["mw"]})
    services = [
        {
            "kind": "product",
            "name": each["name"],
            "max_mw": held_mw(each),
            "product": product(each) | {"counted_share": counted_share(each)},
        }
        for each in event["response"]
    ]
    scenario = Scenario(
        loss_mw=0,
        later_losses=losses,
        inertia_mws=event["inertia_mws"],
        damping_mw_per_hz=event["damping_mw_per_hz"],
        start_frequency_hz=float(recorded[0]),
        services=services,
        duration_s=len(recorded) - 1,
        samples=len(recorded),
    )
    return np.array(simulate(scenario).frequency_hz)


def recorded_hz(event, frequency_path):
    """At each second from the fault."""
    start = datetime.fromisoformat(event["start_utc"].removesuffix("Z"))
    rows = csv.DictReader(frequency_path.read_text().splitlines())
    return np.array([float(r["f"]) for r in rows if datetime.fromisoformat(r["dtm"]) >= start])


def august_2019(event, recorded):
    """The record, and then three models."""
    share = arrived_share(event)
    shares = {
        "all that was held": lambda _: 1,
        f"{share:.0%} of each service": lambda _: share,
        "what each delivered": delivered_share,
    }
    return {"recorded": recorded} | {
        name: replay(event, recorded, counted_share) for name, counted_share in shares.items()
    }


def print_trips(all_trips):
    for trip in sorted(all_trips, key=lambda each: each.loads, reverse=True):
        print(
            f"| {trip.name} | {trip.loads} | {trip.network['coi_fall_hz']:.3f} "
            f"| {trip.fall_hz:.3f} | {trip.error:+.0%} | {trip.true_loss:.2f} "
            f"| {trip.error_at_true_loss:+.0%} | {trip.worst_machine_fall:.1f} "
            f"| {trip.worst_machine_rocof('500ms'):.1f} | {trip.worst_machine_rocof('100ms'):.1f} |"
        )


def print_august(traces):
    for name, hz in traces.items():
        error_hz = np.sqrt(np.mean((hz - traces["recorded"]) ** 2))
        print(f"| {name} | {hz[: FIRST_FALL_S + 1].min():.3f} | {hz.min():.3f} | {error_hz:.3f} |")


def draw_trips(path, all_trips):
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot((0.02, 5), (0.02, 5), color="grey", lw=1, label="agreement. Under it is too hopeful")
    for loads, marker in (("power", "o"), ("impedance", "^")):
        falls = [(t.network["coi_fall_hz"], t.fall_hz) for t in all_trips if t.loads == loads]
        axes.loglog(*zip(*falls, strict=True), marker, label=f"loads of constant {loads}")
    axes.set(xlabel="fall on the network (Hz)", ylabel="fall on one bus (Hz)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def draw_august(path, traces):
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for (name, hz), style in zip(traces.items(), ("k.", "-", "-", "--"), strict=True):
        axes.plot(hz, style, label=f"{name}: {hz.min():.3f} Hz")
    axes.set(xlabel="time since the fault (s)", ylabel="frequency (Hz)")
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    axes.legend(title="lowest frequency", loc="upper right")
    figure.savefig(path, dpi=100)


def main(trips_path, event_path, frequency_path, images):
    all_trips = trips(json.loads(trips_path.read_text())["cases"])
    print_trips(all_trips)
    draw_trips(images / "trust-networks.png", all_trips)

    event = json.loads(event_path.read_text())
    recorded = recorded_hz(event, frequency_path)
    print(f"\n{arrived_share(event):.1%} of the response arrived")
    for each in event["response"]:
        print(f"{each['name']}: {each['delivered_mw']} of {held_mw(each)} MW")
    traces = august_2019(event, recorded)
    print_august(traces)
    draw_august(images / "trust-2019.png", traces)

    for damping_mw_per_hz in (event["damping_mw_per_hz"] / 2, 0):
        changed = event | {"damping_mw_per_hz": damping_mw_per_hz}
        lowest_hz = replay(changed, recorded, delivered_share).min()
        print(f"what each delivered, at {damping_mw_per_hz:g} MW/Hz: {lowest_hz:.3f} Hz")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
