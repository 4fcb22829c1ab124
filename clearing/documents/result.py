"""What a clearing gives back: the result document, its progress, or its failure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, count, repeat
from typing import TYPE_CHECKING, Any, Literal

from pydantic import AwareDatetime, ConfigDict, Field

from clearing.documents.columns import ColumnList, LargeDocument, Row, raw_column, valid_column
from clearing.documents.fields import Document
from clearing.documents.products import Direction, GoodKind, Product
from clearing.documents.terms import Grid, Pricing

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


Limit = Literal["rocof", "nadir", "steady_state", "overshoot", "late_swing"]
Reason = Literal[
    "in_the_money",
    "marginal",
    "too_dear",
    "parent_lost",
    "sibling_won",
    "too_lumpy",
    "carried_by_link",
    "held_by_link",
    "needed_whole",
    "no_volume",
    "not_running",
    "held_back",
    "charging",
    "own_trip",
    "comes_with_running",
    "not_needed",
    "counts_for_nothing",
    "over_maximum",
]
ShortfallCause = Literal["supply", "shortfall_price", "requirement", "unknown"]

UNIFORM_MAKE_WHOLE = "No uniform prices let every winner break even, so any loss is made whole."


def round_price(price: float) -> float:
    """Round to nine significant digits, as more would publish the solver's noise."""
    return float(f"{price:.9g}") + 0.0  # Adding 0 turns -0.0 into 0.0.


class SolverReport(Document):
    """Which solvers ran, for how long, and how close to the least cost the result is proven."""

    name: str
    """The integer solver that the rules name. A market with nothing to search never calls it."""
    gap: float
    """How far the cost may lie above the least possible, as a proven fraction."""
    proven: bool
    """Whether `rules.mip_gap` was reached in time. Never true if the cost is `local`."""
    seconds: float
    """Time from model building to prices."""
    used: list[str] = Field(default_factory=list)
    """The solvers that really ran, by their cvxpy names."""
    local: bool = False
    """With controllers or damping, the cost and the gap hold only among similar portfolios."""


class Advice(Document):
    """Changes to a losing offer, to be made together. A field that is `null` stays as offered."""

    model_config = ConfigDict(frozen=True)  # Many rows share one.

    price_under: float | None = None
    """Any price under this one, down to 0."""
    min_volume: float | None = None
    """A `min_mw` or `min_mws` of at most this."""
    product: str | None = None
    """This product, in place of its own product or times."""
    zone: str | None = None
    """This zone."""


class Award(Document):
    """What one offer won of one product in one period. Losers have a row too."""

    provider: str
    """Who sells it."""
    offer: str
    """The offer's id."""
    kind: GoodKind
    """The product."""
    period: str
    """The period's id."""
    volume: float
    """MW, or MW.s for inertia. Storage that charges has a negative energy volume."""
    price: float
    """The clearing price, per unit and hour. A unit's own trip can change it."""
    payment: float
    """Volume x price x hours, not rounded."""
    reason: Reason
    """Why it won or lost, as a stable code."""
    explanation: str
    """The reason as a sentence. It tells nothing of other providers."""
    delay_s: float | None = None
    """For response, its delay."""
    delivery_time_s: float | None = None
    """For response, its delivery time."""
    product: str | None = None
    """For response, the product that the offer names."""
    zone: str | None = None
    """The offer's zone. `price` is that of its product there."""
    start: AwareDatetime | None = None
    """When the period starts."""
    end: AwareDatetime | None = None
    """When it ends."""
    level_mwh: float | None = None
    """For a store's energy, what it holds when the period ends."""
    trip_price: float | None = None
    """For the energy of a store or a renewable that can trip, as in `commitment`.

    It is negative where the loss is a store's charging.
    """
    offered_price: float | None = None
    """What the offer asked. On a ladder, that is the price of the step that its output is on."""
    advice: Advice | None = None
    """For a loser, the change that would have put it in the money, if one can be promised."""
    counted_share: float = 1.0
    """The part of `volume` that its offer is relied on for. `price` is already times this."""


AwardColumns = Mapping[str, Sequence[Any]]
"""Each field of `Award`, in its order, with a value for each award."""


class AwardList(ColumnList[Award, AwardColumns]):
    """A result's awards. It is used as a list is."""

    item_type = Award

    def rows(self) -> Iterator[Row]:
        """Yield each award's fields, without making an `Award`."""
        columns = self.columns
        return map(dict, map(zip, repeat(tuple(columns)), zip(*columns.values(), strict=True)))

    def winners(self, provider: str | None = None) -> "AwardList":
        """Return the awards whose volume is not 0, of one provider or of all."""
        if not self.is_in_columns:
            return AwardList(x for x in self if x.volume and provider in (None, x.provider))
        columns = self.columns
        won = list(compress(count(), columns["volume"]))
        if provider is not None:
            won = [at for at in won if columns["provider"][at] == provider]
        return self.from_columns(
            {name: list(map(each.__getitem__, won)) for name, each in columns.items()}, len(won)
        )

    @classmethod
    def _read(cls, rows: Sequence[Row]) -> AwardColumns:
        if not set().union(*rows) <= Award.model_fields.keys():
            raise ValueError("an award has an unknown field")
        return {name: valid_column(rows, Award, name) for name in Award.model_fields}

    @classmethod
    def _arrange(cls, documents: Sequence[Award]) -> AwardColumns:
        rows = list(map(vars, documents))
        return {name: raw_column(rows, name) for name in Award.model_fields}

    def _make_documents(self) -> list[Award]:
        return list(map(Award.model_validate, self.rows()))

    def _make_rows(self) -> Iterator[Row]:
        return self.rows()


class ResponsePrice(Document):
    """The price of one shape of response in one period."""

    delay_s: float
    """Time from the fault to the start of the ramp."""
    delivery_time_s: float
    """Length of the ramp."""
    price: float
    """Per MW and hour."""


class StepPrice(Document):
    """The price of response that steps to full power after a delay."""

    delay_s: float
    """Time from the fault to a step to full power."""
    price: float
    """Per MW and hour."""


class ResponseValue(Document):
    """The two duals that price response of any shape against one fault."""

    instant: float
    """The price of a MW that arrives at once (lambda)."""
    lost_per_s: float
    """What each second of lateness takes off that price (mu)."""

    def price(self, delay_s: float, delivery_time_s: float) -> float:
        """Return the price per MW and hour of a ramp with delay d and delivery time T, in seconds.

            price = max over 0 <= u <= 1 of  lambda u - mu (d u + T u^2 / 2)

        Here u is the share of the ramp that has arrived by the nadir.
        """
        at_start = max(0.0, self.instant - self.lost_per_s * delay_s)
        over_ramp = self.lost_per_s * delivery_time_s
        if at_start >= over_ramp:
            return at_start - over_ramp / 2
        return at_start**2 / (2 * over_ramp)


class ZonePrices(Document):
    """One zone's prices in one period, per unit and hour."""

    products: dict[str, float]
    """Per MW of each named product in this zone."""
    inertia: float
    """Per MW.s in this zone."""


class RisePrices(Document):
    """The part of one period's prices that is due to a rise, before any `price_step`."""

    products: dict[str, float]
    """Per MW and hour of each named product."""
    inertia: float
    """Per MW.s and hour."""


class GoodPrices(Document):
    """The fields of a period's prices that offers are paid by."""

    inertia: float
    loss_reduction: dict[str, float]
    response: list[ResponsePrice]
    products: dict[str, float]
    energy: float | None
    zones: dict[str, ZonePrices]


class PeriodPrices(Document):
    """One period's prices, each per unit and hour."""

    period: str
    """The period's id."""
    inertia: float
    """Per MW.s."""
    loss: float
    """What one more MW of every loss would cost."""
    loss_reduction: dict[str, float]
    """Per MW taken off each named loss, of supply or of demand."""
    response: list[ResponsePrice]
    """Per MW of each shape that is offered or named as a product."""
    products: dict[str, float] = Field(default_factory=dict)
    """Per MW of each named product, from an offer with no zone."""
    response_values: list[ResponseValue]
    """The duals that price any other shape."""
    energy: float | None = None
    """Per MWh, where energy clears."""
    demand_loss: float | None = None
    """What one more MW of every loss of demand would cost, where there are any."""
    damping: float | None = None
    """What one more MW/Hz of load damping would save, where the period is simulated."""
    step_prices: list[StepPrice] = Field(default=[])
    """Where the fall is simulated, these price any other shape in place of `response_values`."""
    zones: dict[str, ZonePrices] = Field(default={})
    """The prices of `products` and of `inertia` in each zone."""
    unrounded: GoodPrices | None = None
    """With a `price_step`, the same prices before they were rounded up."""
    guarded: bool = False
    """Whether the `price_guard` put the `relaxed` prices in place of the rule's own."""
    refused_shortfall: bool = False
    """Whether the awards avoid a shortfall that an offer would have caused, whatever that costs."""
    start: AwareDatetime | None = None
    """When the period starts."""
    end: AwareDatetime | None = None
    """When it ends."""
    rise: RisePrices | None = None
    """Where a rise is secured, its part of the prices. `charges` are split by that."""

    def before_rounding(self) -> "PeriodPrices":
        """Return these prices as they were before any `price_step`."""
        return self.model_copy(update={**dict(self.unrounded or ()), "unrounded": None})

    def response_price(self, delay_s: float, delivery_time_s: float) -> float:
        """Return the price of any ramp in this period, whether or not it was offered.

        Args:
            delay_s: Seconds from the fault to the start of the ramp.
            delivery_time_s: Length of the ramp in seconds. 0 is a step.

        Returns:
            The price per MW and hour.
        """
        for each in self.response if self.step_prices or self.unrounded else ():
            if (each.delay_s, each.delivery_time_s) == (delay_s, delivery_time_s):
                return each.price
        if not self.step_prices:
            return round_price(sum(v.price(delay_s, delivery_time_s) for v in self.response_values))
        return round_price(_mean_price(self.step_prices, delay_s, delay_s + delivery_time_s))


def _mean_price(steps: list[StepPrice], start_s: float, end_s: float) -> float:
    """Price a ramp as the mean of the steps that make it up.

    The price of a step is linear between the listed delays, and constant after the last.
    """
    import numpy as np  # It is slow to import, and most readers of a result never need it.

    delays_s, prices = zip(*((step.delay_s, step.price) for step in steps), strict=True)
    times_s = np.unique(np.clip([*delays_s, end_s], start_s, end_s))
    on_ramp = np.interp(times_s, delays_s, prices)
    return float(
        np.trapezoid(on_ramp, times_s) / (end_s - start_s) if end_s > start_s else on_ramp[0]
    )


class Rise(Document):
    """Security against the largest loss of demand in one period. A `null` figure is not finite."""

    loss_mw: float
    """The largest loss of demand after reductions."""
    shortfall_mw: float
    """The part of that loss that is not secured."""
    shortfall_cause: ShortfallCause | None = None
    """Too little `supply`, a `requirement`, the `shortfall_price`, or `unknown` if time ran out."""
    inertia_mws: float
    """Inertia counted at the nadir limit's confidence."""
    rocof_inertia_mws: float
    """Inertia counted at the RoCoF limit's confidence."""
    response_mw: float
    """All `down` and `both` response, held or awarded. Each award counts at its offer's share."""
    rocof_hz_per_s: float | None
    """The first and fastest rate of rise."""
    peak_deviation_hz: float | None
    """The height of the rise, from nominal."""
    peak_time_s: float | None
    """When the rise stops."""
    binding: list[Limit]
    """The limits that are met with nothing to spare. `nadir` stands for the limit on the peak."""
    overshoot_hz: float | None = None
    """How far under nominal frequency then swings, after any of the losses. `null` for ramps."""
    late_deviation_hz: float | None = None
    """How far from nominal it still gets after two minutes, either way. `null` for ramps."""
    shortfall_requirements: list[str] = Field(default_factory=list)
    """Ids of the requirements whose limits keep out offers that would lessen the shortfall."""


class PublicSecurity(Document):
    """Security against the loss of supply in one period. A `null` figure is not finite.

    Where units are credible losses, the RoCoF figures are those of the trip with the fastest
    fall, and the others those of the trip that is least secure or falls deepest.
    """

    period: str
    """The period's id."""
    secure: bool
    """Whether every limit holds, in a fall and in a rise, and there is no surplus.

    A period with no loss has no limits, so only a surplus makes this false.
    """
    loss_mw: float
    """The largest loss after reductions."""
    shortfall_mw: float
    """The part of that loss that is not secured."""
    shortfall_cause: ShortfallCause | None = None
    """Too little `supply`, a `requirement`, the `shortfall_price`, or `unknown` if time ran out."""
    inertia_mws: float
    """Inertia counted at the nadir limit's confidence."""
    rocof_inertia_mws: float
    """Inertia counted at the RoCoF limit's confidence."""
    response_mw: float
    """All `up` and `both` response, held or awarded. Each award counts at its offer's share."""
    rocof_hz_per_s: float | None
    """The first and fastest rate of fall."""
    nadir_deviation_hz: float | None
    """The depth of the fall, from nominal."""
    nadir_time_s: float | None
    """When the fall stops."""
    binding: list[Limit]
    """The limits that are met with nothing to spare, at the loss that is secured."""
    overshoot_hz: float | None = None
    """How far over nominal frequency then swings, after any of the losses. `null` for ramps."""
    late_deviation_hz: float | None = None
    """How far from nominal it still gets after two minutes, either way. `null` for ramps."""
    unserved_mw: float = 0.0
    """Demand that is not served."""
    surplus_mw: float = 0.0
    """Forced output that nothing can take. Frequency would keep rising, so it is not secure."""
    damping_mw_per_hz: float = 0.0
    """The load damping that is counted."""
    rise: Rise | None = None
    """The figures for a rise, where the period has losses of demand."""
    start: AwareDatetime | None = None
    """When the period starts."""
    end: AwareDatetime | None = None
    """When it ends."""
    shortfall_requirements: list[str] = Field(default_factory=list)
    """Ids of the requirements whose limits keep out offers that would lessen the shortfall."""


class ResponseVolume(Document):
    """The response of one shape or product that secures a period."""

    delay_s: float
    """Time from the fault to the start of the ramp."""
    delivery_time_s: float
    """Length of the ramp."""
    mw: float
    """All that is held or awarded in this shape, at its offers' shares, less the tripped unit's."""
    product: str | None = None
    """The product's name, if it is more than a plain ramp."""
    definition: Product | None = None
    """That product, so that the period can be simulated from this row alone."""


class Security(PublicSecurity):
    """One period's security, with the response behind it, which only the operator may see."""

    response: list[ResponseVolume] = Field(default_factory=list)
    """`response_mw` by shape. It is not public, as a shape may have a single seller."""
    rise_response: list[ResponseVolume] = Field(default=[])
    """`rise.response_mw` by shape. It is not public either."""


class Idling(Document):
    """Time between periods in which units stay on, at their no-load cost."""

    start: AwareDatetime
    """When it starts."""
    end: AwareDatetime
    """When it ends."""
    units_on: int
    """How many units are on."""


class UnitDispatch(Document):
    """One unit of a cluster in one period."""

    on: bool
    """Whether it runs."""
    energy_mw: float
    """Its part of the energy award."""
    response_mw: float
    """Its part of the response award, or of all of them."""
    responses_mw: list[float] = Field(default=[])
    """Where the offer lists several responses, its part of each, in that order."""
    idling: list[Idling] = Field(default_factory=list)
    """When it is on between periods, as in its offer's `idling`."""


class Commitment(Document):
    """The unit commitment of one generator offer in one period."""

    provider: str
    """Whose generator it is."""
    offer: str
    """The offer's id."""
    period: str
    """The period's id."""
    units_on: int
    """How many of its units run."""
    trip_price: float | None = None
    """For a credible loss, what it would cost to secure one more MW of a unit's output."""
    idling: list[Idling] = Field(default_factory=list)
    """When units are on in the gap before this period, or after it if it is the offer's last."""
    by_unit: list[UnitDispatch] = Field(default_factory=list)
    """For a cluster with a ramp or cold starts, each unit's part, with its own `idling`."""
    start: AwareDatetime | None = None
    """When the period starts."""
    end: AwareDatetime | None = None
    """When it ends."""


class RequirementOutcome(Document):
    """What was bought for one requirement in one period."""

    id: str
    """The requirement's id."""
    period: str
    """The period's id."""
    volume: float
    """The weighted sum of the awards and the `held_mw` that it counts, in MW or MW.s."""
    shortfall: float
    """How far that is under its minimum."""
    price: float
    """What it adds to the price of each unit that it counts. A maximum takes something off."""
    unrounded_price: float | None = None
    """With a `price_step`, `price` before it was rounded up."""
    start: AwareDatetime
    """When the period starts."""
    end: AwareDatetime
    """When it ends."""


class MakeWhole(Document):
    """A payment on top of the clearing prices, so that a winner recovers its offered cost."""

    provider: str
    """Who is owed."""
    offer: str
    """The offer, or the topmost parent of its family."""
    amount: float
    """What its payments fall short of its offered cost."""


class Charge(Document):
    """What one loss pays of one period's inertia, response and loss reduction."""

    period: str
    """The period's id."""
    loss: str | None
    """The loss's name, or the id of a credible unit's offer. `null` in the operator's own row."""
    amount: float
    """What it pays, in whole cents."""
    make_whole: float = 0.0
    """The part of `amount` that is make-whole."""
    direction: Direction | None = None
    """`up` for a loss of supply and `down` for one of demand, as is the response that meets it."""
    loss_mw: float | None = None
    """Its size before reductions. For a cluster, that is the output of its largest unit."""
    provider: str | None = None
    """For a credible unit, whose it is."""
    units: int | None = None
    """For a credible unit, how many of its offer's units run. Each is a loss of its own."""
    start: AwareDatetime | None = None
    """When the period starts."""
    end: AwareDatetime | None = None
    """When it ends."""
    provisional: bool = False
    """In the service, whether it may still change, as the day's assessment is not closed."""


class UnrecordedCharges(list[Charge]):
    """The charges of a result with no such field. It is saved without it too, and not as empty."""


class Result(LargeDocument):
    """The awards, prices and security of a cleared market.

    `clear` returns one. Save it with `model_dump_json`, and load it with
    `Result.model_validate_json`, which also reads the files of earlier releases. Only those
    of 0.1.0 have rows with no `start` and `end`.
    """

    status: Literal["cleared", "shortfall"]
    """`shortfall` when a requirement, a balance of energy or enforced security is not met."""
    cost: float
    """The awards at their offered prices and costs, without the penalties."""
    pricing: Pricing
    """The rules' method. A period whose prices are `guarded` has the `relaxed` ones."""
    grid: Grid
    """The market's frequency limits."""
    solver: SolverReport
    """How good the answer is proven to be."""
    awards: AwardList
    """One row per offer, period and product, by provider, offer and time."""
    prices: list[PeriodPrices]
    """One row per period, in time order."""
    security: list[Security]
    """One row per period, in time order."""
    make_whole: list[MakeWhole]
    """What winners are owed on top of their payments."""
    commitment: list[Commitment] = Field(default_factory=list)
    """One row per generator offer and period, by provider, offer and time."""
    warnings: list[str] = Field(default_factory=list)
    """What the operator should look at, such as prices that the `price_guard` replaced."""
    requirements: list[RequirementOutcome] = Field(default=[])
    """One row per requirement and period, by id and time."""
    charges: list[Charge] = Field(
        default_factory=UnrecordedCharges,
        exclude_if=lambda rows: isinstance(rows, UnrecordedCharges) and not rows,
    )
    """Who pays: a row per period and loss, in time order. Earlier releases' results have none."""

    def table(self, name: str) -> "DataFrame":
        """Return one of the result's tables, as a pandas data frame.

        Args:
            name: Which table.

                - `prices`: a row for each period and a column for each price, per unit and hour.
                  Columns are named like `energy`, `inertia`, `products.NAME`,
                  `zones.ZONE.products.NAME`, and `response.0.5+2` for a ramp of 2 s after 0.5 s.
                - `volumes`: the same layout, with the total that was won in MW or MW.s.
                - `security`: a row for each period, with the rise in columns such as
                  `rise.peak_deviation_hz`.
                - `awards`: a row for each `Award`, and then one of `kind` `make_whole` for each
                  amount that is owed, so that `payment` adds up to what is paid.
                - `requirements`, `commitment`, `make_whole` or `charges`: a row for each of the
                  result's.

        Returns:
            The table, indexed by the start of each row's period in UTC. `make_whole` has no times.

        Raises:
            ValueError: There is no such table.
            ImportError: pandas is not installed. It comes with `freqclear[pandas]`.

        Example:
            >>> result.table("awards").groupby("offer")["payment"].sum()
        """
        from clearing.report.frames import result_frame

        return result_frame(self, name)

    def plot(self, name: str, period: str | None = None, time_zone: str | None = None) -> "Figure":
        """Draw the result with matplotlib. The console draws the same charts.

        Args:
            name: Which plot. The last three show one period, and the others show them all.

                - `prices`: of energy, response and inertia, by zone where zones differ.
                - `volumes`: the response, inertia and loss reduction that were awarded.
                - `dispatch`: energy by offer, with charging under the axis.
                - `security`: the nadir, the RoCoF and any rise, against their limits.
                - `requirements`: each requirement's volume, price and any shortfall.
                - `charges`: what each loss pays in each period.
                - `frequency`: the fall after the worst loss, over the response that meets it.
                - `rise`: the same after the worst loss of demand.
                - `speed`: the price of a ramp of any speed.
            period: The id of the period, for a plot of one. By default it is the period in which
                frequency moves furthest.
            time_zone: The clock of the time axis, as an IANA name such as `Europe/London`. By
                default it is the first period's UTC offset.

        Returns:
            A figure with a panel for each chart. A notebook or `pyplot.show()` displays it.

        Raises:
            ValueError: There is no such plot, period or time zone, or the result has nothing of
                that kind to draw.

        Example:
            >>> result.plot("frequency", period="p1").savefig("frequency.png")
        """
        from matplotlib import pyplot

        from clearing.report.charts import result_charts
        from clearing.report.plots import draw_charts

        return draw_charts(result_charts(self, name, period, time_zone), pyplot.figure)


Stage = Literal["building", "relaxing", "searching", "pricing", "settling"]


@dataclass(frozen=True)
class Progress:
    """How far a clearing has got, as `clear` reports it to `on_progress`."""

    stage: Stage
    """The step that is running."""
    fraction_done: float
    """From 0 to 1."""
    gap: float | None = None
    """How far the best answer so far may lie above the least cost, as a fraction, if known."""


ProgressListener = Callable[[Progress], None]


class ClearingError(RuntimeError):
    """No result could be computed for a valid market."""
