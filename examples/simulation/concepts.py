"""Draw the picture of docs/concepts.md with the simulator.

python examples/simulation/concepts.py docs/images/concepts.png
"""

import sys

from matplotlib.figure import Figure

from freqclear import Ramp, Scenario, simulate

LOSS_MW, INERTIA_MWS, LIMIT_HZ = 1800, 135_000, 49.2
TEAL, AMBER, RED, GREY = "#0d6b73", "#e08a1e", "#ad2520", "#566670"


def point_at(axes, text, target, place):
    arrow = {"arrowstyle": "->", "color": GREY}
    axes.annotate(text, target, place, arrowprops=arrow, va="center")


def draw_frequency(axes, run):
    axes.plot([-1, *run.time_s], [50, *run.frequency_hz], color=TEAL, lw=2.5)
    axes.plot([0, 2.2], [50, 50 - 2.2 * run.rocof_hz_per_s], color=GREY, ls=":")
    axes.plot(run.nadir_time_s, run.nadir_hz, "ko")
    axes.axhline(LIMIT_HZ, color=RED, ls="--")
    axes.text(-0.9, LIMIT_HZ - 0.06, "the lowest frequency allowed", color=RED)
    point_at(axes, "1. A generator trips", (0.05, 50), (1.5, 50.01))
    rocof = "2. Inertia sets the first slope: the rate\n    of change of frequency (RoCoF)"
    point_at(axes, rocof, (0.6, 49.81), (2.2, 49.82))
    nadir = "4. The fall stops at its lowest\n    point, the nadir"
    point_at(axes, nadir, (run.nadir_time_s, run.nadir_hz + 0.02), (4.9, 49.52))
    axes.set(ylabel="frequency (Hz)", ylim=(49.1, 50.07))


def draw_response(axes, run):
    axes.stackplot(run.time_s, *run.power_mw.values(), colors=[TEAL, AMBER], alpha=0.8)
    axes.plot([-1, 0, 0, 10], [0, 0, LOSS_MW, LOSS_MW], color=RED, ls="--")
    axes.text(0.15, LOSS_MW - 200, "the power that was lost", color=RED)
    axes.text(5.6, 240, "fast response, such as a battery", color="white")
    axes.text(5.6, 1020, "slow response, such as a gas turbine")
    meets = "3. Response grows until\n    it equals the loss"
    point_at(axes, meets, (run.nadir_time_s - 0.05, LOSS_MW + 30), (2.2, 2330))
    axes.set(ylabel="response (MW)", xlabel="seconds since the trip", xlim=(-1, 10))


if __name__ == "__main__":
    services = [
        Ramp(name="fast", max_mw=600, delay_s=0.5, delivery_time_s=0.5),
        Ramp(name="slow", max_mw=2000, delivery_time_s=10),
    ]
    scenario = Scenario(loss_mw=LOSS_MW, inertia_mws=INERTIA_MWS, services=services, duration_s=10)
    run = simulate(scenario)
    figure = Figure(figsize=(8, 6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[5, 4])
    draw_frequency(upper, run)
    draw_response(lower, run)
    for axes in (upper, lower):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(sys.argv[1], dpi=110)
