"""A book's award rows."""

from pydantic import TypeAdapter

from clearing.arrays import Floats
from clearing.book import Book, Product
from clearing.documents.result import Award
from clearing.payments import payments
from clearing.settle.reasons import explain

_AWARDS = TypeAdapter(list[Award])


def award_rows(book: Book, volume: Floats, price: Floats) -> list[Award]:
    lots = book.lots
    kinds = [product.name for product in Product]
    shapes = [*book.shapes, (None, None)]
    columns = (lots.offer, lots.period, lots.product, lots.shape)
    figures = (volume, price, payments(book, volume, price))
    return _AWARDS.validate_python(
        {
            "provider": book.offers[offer].provider,
            "offer": book.offers[offer].id,
            "kind": kinds[product],
            "period": book.periods[period].id,
            "volume": amount,
            "price": rate,
            "payment": payment,
            "reason": reason,
            "explanation": explanation,
            "delay_s": shapes[shape][0],
            "delivery_time_s": shapes[shape][1],
        }
        for offer, period, product, shape, amount, rate, payment, (reason, explanation) in zip(
            *(array.tolist() for array in (*columns, *figures)),
            explain(book, volume, price),
            strict=True,
        )
    )
