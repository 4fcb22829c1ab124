"""Clearings, from the operator's request to one stored result.

    request -> queue -> dispatch -> (Celery worker) -> solver process -> stored result

The clearing's row in the database is the only state. Each step reads it afresh, so any step may be
lost or repeated.
"""
