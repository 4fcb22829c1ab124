// Draws each canvas from its data-chart attribute, which holds a clearing.report.charts.Chart.
// A canvas only paints text, so a user's name cannot become markup.
"use strict";

const PALETTE = ["#0d6b73", "#e08a1e", "#4c6fc4", "#9b59a8", "#5b9a3c", "#c4566f", "#3aa6b9", "#86724f"];
const LIMIT = "#ad2520";
const BAND = "#e0a84e";
const INK = "#16252e";
const LEAST_TICK_GAP_PX = 64;
const figure = new Intl.NumberFormat("en-GB", { maximumSignificantDigits: 6 });

Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
Chart.defaults.color = "#566670";

function dataset(series, index, all) {
  // A line lies under any earlier one with the same points, so it must be wider to be seen.
  const twins = all.slice(0, index).filter((each) => String(each.points) === String(series.points));
  const colour = PALETTE[index % PALETTE.length];
  const layer = { stack: "layers", fill: index ? "-1" : "origin", backgroundColor: `${colour}b3`, borderWidth: 1, order: 1 };
  const styles = {
    line: {},
    step: { stepped: true },
    layer,
    blocks: { ...layer, stepped: true },
    target: { stepped: true, borderColor: INK, backgroundColor: INK, borderDash: [6, 4], borderWidth: 1.5 },
    limit: { borderColor: LIMIT, backgroundColor: LIMIT, borderDash: [6, 4], borderWidth: 1.5 },
    band: { stepped: true, fill: "origin", backgroundColor: `${LIMIT}20`, borderWidth: 0, order: 2 },
    floor: { borderColor: BAND, backgroundColor: BAND, borderWidth: 1, order: 1 },
    ceiling: { fill: "-1", borderColor: BAND, backgroundColor: `${BAND}55`, borderWidth: 1, order: 1 },
    stripe: { yAxisID: "height", fill: "start", borderColor: LIMIT, backgroundColor: `${LIMIT}30`, borderWidth: 8, borderCapStyle: "square", order: 2 },
    dots: { showLine: false, pointRadius: 4.5, borderColor: INK, backgroundColor: INK, order: -1 },
  };
  return {
    label: series.label,
    data: series.points.map(([x, y]) => ({ x, y })),
    stack: `alone ${index}`,
    yAxisID: "y",
    borderColor: colour,
    backgroundColor: colour,
    borderWidth: 2.25 + 3 * Math.min(twins.length, 3),
    pointRadius: 0,
    clip: 8,
    ...styles[series.style],
  };
}

// Chart.js thins ticks as if they were evenly spaced, but periods may differ in length.
function spaced(values, scale) {
  const least = ((scale.max - scale.min) * LEAST_TICK_GAP_PX) / scale.chart.width;
  const kept = [];
  for (const value of values) {
    if (!kept.length || value - kept.at(-1) >= least) kept.push(value);
  }
  return kept;
}

// A dashed or thick border would make a legend's small box look broken.
function plainLabels(chart) {
  return Chart.defaults.plugins.legend.labels.generateLabels(chart).map((label) => ({ ...label, lineDash: [], lineWidth: 1 }));
}

// Between two named ticks of a clock, a point is so many seconds after the earlier one.
function pointName(chart, x) {
  const [at, name] = chart.x_names.findLast(([tick]) => tick <= x) ?? chart.x_names[0] ?? [];
  if (name === undefined) return figure.format(x);
  return at === x ? name : `${name} ${x < at ? "-" : "+"} ${figure.format(Math.abs(x - at))} s`;
}

function draw(canvas) {
  const chart = JSON.parse(canvas.dataset.chart);
  const nameOf = (x) => pointName(chart, x);
  const axis = (text) => ({ type: "linear", title: { display: true, text }, grid: { color: "#edf1f3" } });
  const x = { ...axis(chart.x_label), bounds: "data", ticks: { maxRotation: 0, autoSkipPadding: 18, includeBounds: false, callback: nameOf } };
  x.afterBuildTicks = (scale) => {
    const wanted = chart.x_names.length ? chart.x_names.map(([tick]) => tick) : scale.ticks.map((tick) => tick.value);
    scale.ticks = spaced(wanted, scale).map((value) => ({ value }));
  };
  const stacked = chart.series.some((series) => ["layer", "blocks"].includes(series.style));
  new Chart(canvas, {
    type: "line",
    data: { datasets: chart.series.map(dataset) },
    options: {
      animation: false,
      locale: "en-GB",
      maintainAspectRatio: false,
      interaction: { mode: "nearest", intersect: false },
      scales: { x, height: { axis: "y", display: false, min: 0, max: 1 }, y: { ...axis(chart.y_label), stacked, beginAtZero: chart.from_zero, grace: "4%", ticks: { callback: (y) => figure.format(y) } } },
      plugins: {
        legend: {
          display: chart.always_has_legend || chart.series.length > 1,
          position: "bottom",
          labels: { boxWidth: 10, boxHeight: 10, generateLabels: plainLabels, filter: (label) => chart.series[label.datasetIndex].style !== "floor", sort: (a, b) => a.datasetIndex - b.datasetIndex },
        },
        tooltip: {
          callbacks: {
            title: ([item]) => `${chart.x_label}: ${nameOf(item.parsed.x)}`,
            label: (item) => `${item.dataset.label}: ${figure.format(item.parsed.y)} ${chart.y_label}`,
          },
        },
      },
    },
  });
}

document.querySelectorAll("canvas[data-chart]").forEach(draw);
