"""The market's rules and records, with no HTTP. An auction passes through these modules:

terms -> order_book -> gate -> clearings -> results
-> before_delivery -> after_delivery -> statements -> charges

The `scheduler` takes `schedules` through the same steps every day. Every step is recorded in the
`history`, against which the `audit` checks the rest.
"""
