"""Clearings, from the operator's request to one stored result.

    a request -> a queued row -> dispatch -> (worker) -> runner -> solver process -> a done row

The row is the truth. Each later step reads it afresh, and may be lost or repeated.
"""
