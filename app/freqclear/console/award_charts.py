"""The volumes that were won, stacked over time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from clearing.documents.periods import Period
from freqclear.console.charts import MOST_LAYERS, Chart, Point, Series, over_time
from freqclear.console.formats import unit
from freqclear.labels import speed
from freqclear.results.totals import Sold, Totals

Volumes = Mapping[str, float]
"""By period id."""

_CAPTIONS = {
    "energy": ("Energy dispatch", "Output by offer, stacked. Charging is shown below zero."),
    "response": ("Response awarded", "By product or speed, stacked."),
    "inertia": ("Inertia awarded", "It adds to the inertia that the operator forecast."),
    "loss_reduction": ("Loss reduction awarded", "How much the credible losses are reduced by."),
}


def volumes_over_time(
    periods: Sequence[Period],
    totals: Totals,
    kinds: Iterable[str] = _CAPTIONS,
    *,
    with_demand: bool,
) -> list[Chart]:
    """A chart for each kind that won something. Demand belongs only beside the whole dispatch."""
    charts = []
    for kind in kinds:
        sold = {_label(x): volumes for x, volumes in totals.volumes.items() if x.kind == kind}
        if not sold:
            continue
        layers = _largest({name: _signed(volumes, 1) for name, volumes in sold.items()})
        series = [
            Series(label=name, style="blocks", points=list(_levels(periods, volumes)))
            for name, volumes in layers
        ]
        if charging := _added([_signed(volumes, -1) for volumes in sold.values()]):
            points = list(_levels(periods, charging))
            series.append(Series(label="storage charging", style="step", points=points))
        if kind == "energy" and with_demand:
            points = list(_levels(periods, {each.id: each.demand_mw or 0 for each in periods}))
            series.append(Series(label="demand", style="target", points=points))
        chart = over_time(periods, *_CAPTIONS[kind], unit(kind), series)
        charts.append(
            chart.model_copy(update={"always_has_legend": kind in ("energy", "response")})
        )
    return charts


def _label(sold: Sold) -> str:
    return speed(*sold.times) if sold.times else sold.name or sold.kind.replace("_", " ")


def _signed(volumes: Volumes, sign: int) -> Volumes:
    return {period: volume for period, volume in volumes.items() if sign * volume > 0}


def _added(several: Sequence[Volumes]) -> Volumes:
    total: Counter[str] = Counter()
    for volumes in several:
        total.update(volumes)
    return total


def _largest(layers: Mapping[str, Volumes]) -> list[tuple[str, Volumes]]:
    """The largest first. Those past the number of colours share the last layer."""
    ranked = sorted(
        (item for item in layers.items() if item[1]), key=lambda item: -sum(item[1].values())
    )
    if len(ranked) <= MOST_LAYERS:
        return ranked
    rest = [volumes for _, volumes in ranked[MOST_LAYERS - 1 :]]
    return [*ranked[: MOST_LAYERS - 1], (f"{len(rest):,} others", _added(rest))]


def _levels(periods: Sequence[Period], volumes: Volumes) -> Iterator[Point]:
    """One point for each time, as Chart.js stacks by time. The level is 0 between periods."""
    levels = {each.end.timestamp(): 0.0 for each in periods}
    levels |= {each.start.timestamp(): round(volumes.get(each.id, 0), 6) for each in periods}
    levels[periods[-1].end.timestamp()] = levels[periods[-1].start.timestamp()]
    yield from sorted(levels.items())
