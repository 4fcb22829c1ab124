"""An auction's state in the list follows its gate, though nothing is written when that passes."""


def test_an_auction_whose_gate_has_passed_is_listed_as_closed(operator, anyone):
    gates = {"passed": "2000-01-01T00:00:00Z", "ahead": "2999-01-01T00:00:00Z", "none": None}
    made = {operator.auction(name=name, gate_closure=gate) for name, gate in gates.items()}

    def listed(**filters):
        return [
            (each["name"], each["state"])
            for each in anyone.items("/v1/auctions", **filters)
            if f"/v1/auctions/{each['id']}" in made
        ]

    assert listed(state="open") == [("none", "open"), ("ahead", "open")]
    assert listed(state="closed") == [("passed", "closed")]
    assert listed() == [("none", "open"), ("ahead", "open"), ("passed", "closed")]
