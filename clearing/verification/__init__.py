"""Check a result against its market, with no solver and none of settlement's code.

`verify` is the entry point. It checks the `rows`, has each kind of offer and each constraint check
its own part, and then checks the `prices`, the `payments` and the `charges`.
"""
