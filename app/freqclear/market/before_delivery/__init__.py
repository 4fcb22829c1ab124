"""From the award to delivery: what is withdrawn, what that leaves, and buying what is missing.

    outage_changes -> outages -> cover -> top_ups

`top_up_terms` finds a top-up's terms as providers see them, with nothing of what stands.
"""
