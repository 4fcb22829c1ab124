"""A study's yearly figures, as a document, a table and a plot."""

import io

from clearing.documents.fields import Document
from clearing.report.tables import Table


class Figures(Document):
    """One variant's results. All sums but `insecure_hours` are scaled to a year of 8,760 hours."""

    variant: str
    """The variant's name."""
    baseline: str | None
    """The variant that its savings are counted from."""
    commitment: str
    """`relaxed` or `integer`."""
    cost: float
    """Fuel, no-load and start costs, without the penalties."""
    frequency_services_cost: float
    """The cost, less that of the same system with no loss to secure."""
    savings: float | None
    """The baseline's cost, less this one's."""
    curtailed_mwh: float
    """Wind that was not used."""
    curtailed_share: float
    """That as a share of the wind that was available."""
    unserved_mwh: float
    """Demand that was not served."""
    insecure_hours: int
    """Hours that failed the closed-form check, among those that were run."""
    surplus_mwh: float = 0.0
    """Output beyond demand that could be neither stopped nor stored."""


class Report(Document):
    """The results of a study."""

    name: str
    """The study's label."""
    currency: str
    """Its label for money."""
    hours: int
    """How many hours were run for each variant."""
    notes: list[str]
    """Where the series came from, with every gap and repeat in them."""
    variants: list[Figures]
    """The figures of each variant, with the base system first."""


def full_table(report: Report) -> Table:
    rows = [[value for _, value in each] for each in report.variants]
    return Table("study", list(Figures.model_fields), rows)


def summary_table(report: Report) -> Table:
    """Return the main figures, rounded to fit a terminal."""
    columns = ["variant", "commitment", "cost", "frequency\nservices", "savings"]
    columns += ["curtailed\nTWh", "curtailed\n%", "unserved\nMWh", "surplus\nMWh"]
    return Table(
        f"{report.name or 'Study'}: {_millions(report)}, from {report.hours:,} hours",
        [*columns, "insecure\nhours"],
        [
            [
                *(each.variant, each.commitment),
                *(round(each.cost / 1e6, 1), round(each.frequency_services_cost / 1e6, 1)),
                None if each.savings is None else round(each.savings / 1e6, 1),
                *(round(each.curtailed_mwh / 1e6, 2), round(100 * each.curtailed_share, 2)),
                *(round(each.unserved_mwh), round(each.surplus_mwh), each.insecure_hours),
            ]
            for each in report.variants
        ],
    )


def plot_report(report: Report) -> bytes:
    """Draw the variants' costs, savings and curtailment as a PNG."""
    from matplotlib.figure import Figure  # It is slow to import.

    variants = report.variants
    panels = {
        f"Cost of frequency services\n{_millions(report)}": [
            each.frequency_services_cost / 1e6 for each in variants
        ],
        f"Savings on the baseline\n{_millions(report)}": [
            float("nan") if each.savings is None else each.savings / 1e6 for each in variants
        ],
        "Wind curtailed\n% of available": [100 * each.curtailed_share for each in variants],
    }
    figure = Figure(figsize=(11, 1.5 + 0.3 * len(variants)), layout="constrained")
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for index, (axes, (title, values)) in enumerate(zip(all_axes, panels.items(), strict=True)):
        bars = axes.barh(range(len(variants)), values, color=f"C{index}")
        axes.bar_label(bars, fmt="{:,.4g}", padding=3, fontsize="small")
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.margins(x=0.2)
        axes.spines[["top", "right"]].set_visible(False)
    all_axes[0].set_yticks(range(len(variants)), [v.variant for v in variants], parse_math=False)
    all_axes[0].set_ylim(len(variants) - 0.4, -0.6)
    figure.suptitle(report.name, parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def _millions(report: Report) -> str:
    return f"million {report.currency} a year" if report.currency else "millions a year"
