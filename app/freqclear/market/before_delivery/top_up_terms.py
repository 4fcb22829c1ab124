"""A top-up's stated terms, found again from the net terms that it stores and clears on.

Net figures would show a provider what its rivals hold and have lost, so providers see the stated
ones. The operator sees and edits the net ones, and an edit moves a stated figure just as far.
`clearing.delivery.top_ups` says how the two differ.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NoReturn, Self

from clearing.delivery.top_ups import NetTerms, shift_requirement, state_terms
from clearing.documents.fields import Document, as_fraction
from clearing.documents.periods import Period
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.errors import RequestError
from freqclear.market.forecasts import Figures, flatten_forecast, unflatten_forecast


class Needs(Document):
    """The forecasts and the requirements of some terms, which set how much must be bought."""

    forecasts: dict[str, Figures]
    requirements: dict[str, Requirement]

    @classmethod
    def of(cls, terms: Terms) -> Self:
        return cls(
            forecasts={period.id: flatten_forecast(period) for period in terms.periods},
            requirements={each.id: each for each in terms.requirements},
        )


class Netting(Document):
    """How a top-up's terms were last netted. Whatever differs from this has been changed since."""

    source: Needs
    """Those of the first auction, in the top-up's periods."""
    stated: Needs
    net: Needs
    lowered: dict[str, dict[str, float]]
    """How far each requirement was lowered, by its id and then by period."""
    added_products: list[str]
    """The products that only describe response that stands."""

    @classmethod
    def of(cls, source: Terms, stated: Terms, net: NetTerms) -> Self:
        return cls(
            source=Needs.of(state_terms(source, {period.id for period in stated.periods})),
            stated=Needs.of(stated),
            net=Needs.of(net.terms),
            lowered=net.lowered,
            added_products=[name for name in net.terms.products if name not in stated.products],
        )

    def stated_terms(self, terms: Terms) -> Terms:
        """The stated terms of a top-up that has these net terms now."""
        periods = [_with_figures(x, dict(self._stated_figures(x))) for x in terms.periods]
        requirements = [
            self.stated.requirements[each.id]
            if each == self.net.requirements.get(each.id)
            else shift_requirement(each, periods, self.lowered.get(each.id, {}))
            for each in terms.requirements
        ]
        products = {x: each for x, each in terms.products.items() if x not in self.added_products}
        parts = {"periods": periods, "requirements": requirements, "products": products}
        return terms.model_copy(update=parts)

    def with_corrections(self, stated: Terms, source: Terms) -> Terms:
        """The stated terms, with each figure and requirement that was corrected in the source."""
        then, now = self.source, Needs.of(state_terms(source, self.source.forecasts))
        periods = []
        for period in stated.periods:
            corrected = now.forecasts[period.id].items() - then.forecasts[period.id].items()
            periods.append(
                _with_figures(period, flatten_forecast(period) | dict(sorted(corrected)))
            )
        dropped = then.requirements.keys() - now.requirements.keys()
        requirements = {each.id: each for each in stated.requirements if each.id not in dropped}
        requirements |= {
            x: new for x, new in now.requirements.items() if new != then.requirements.get(x)
        }
        parts = {"periods": periods, "requirements": list(requirements.values())}
        corrected_terms = stated.model_copy(update=parts)
        # A correction may hold or require a product that was removed from the top-up.
        needed = corrected_terms.required_products.union(*(each.held_mw for each in periods))
        missing = {name: source.products[name] for name in sorted(needed - stated.products.keys())}
        return corrected_terms.model_copy(update={"products": stated.products | missing})

    def check_forecasts(self, periods: list[Period]) -> None:
        """Refuse new net forecasts that the next netting would have to undo."""
        for period in periods:
            if period.demand_mw is not None:
                refuse_demand()
            stated, net = self.stated.forecasts[period.id], self.net.forecasts[period.id]
            figures = flatten_forecast(period)
            for name, was in net.items():
                figure, standing = figures.get(name, 0.0), _sum(was, -stated.get(name, 0.0))
                is_trip = name not in stated and not name.startswith("held_mw.")
                if figure < standing or (is_trip and name in figures and figure != was):
                    message = (
                        f"{standing:,.9g} of it in period {period.id!r} follows from the awards "
                        "that stand; to lower those, declare an outage"
                    )
                    raise RequestError.at(name, message, "conflict")

    def _stated_figures(self, period: Period) -> Iterator[tuple[str, float]]:
        stated, net = self.stated.forecasts[period.id], self.net.forecasts[period.id]
        for name, figure in flatten_forecast(period).items():
            moved = _sum(figure, -net.get(name, 0.0), stated.get(name, 0.0))
            if moved > 0 or name in stated or name not in net:
                yield name, max(moved, 0.0)


@lru_cache(maxsize=64)
def parse_netting(netting_json: str) -> Netting:
    return Netting.model_validate_json(netting_json, context=STORED)


def refuse_demand() -> NoReturn:
    raise RequestError.at("demand_mw", "a top-up buys no energy, so it takes no demand")


def _sum(*figures: float) -> float:
    """Add as decimals, so that taking off what was added gives the same figure back."""
    return float(sum(map(as_fraction, figures)))


def _with_figures(period: Period, figures: Figures) -> Period:
    return Period(id=period.id, start=period.start, end=period.end, **unflatten_forecast(figures))
