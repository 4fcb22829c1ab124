"""Everyone who might call a route or open a page, for the tables of access."""

from tests.harness.clients import Client

SEE_EVERYTHING = "auditor", "named operator", "operator"
SEE_NOTHING = "nobody", "rival", "rival's trader", "rival's viewer"
ONLY_READ = "auditor", "viewer", "rival's viewer"


def by_role(statuses, only_reads):
    """A person is answered as their side's shared key is, unless their role may not write."""
    nobody, rival, owner, operator = statuses
    every = {
        "nobody": nobody,
        "rival's viewer": rival,
        "rival's trader": rival,
        "rival": rival,
        "trader": owner,
        "viewer": owner,
        "owner": owner,
        "auditor": operator,
        "named operator": operator,
        "operator": operator,
    }
    return every if only_reads else every | dict.fromkeys(ONLY_READ, 403)


def outsiders_of(operator):
    """Those who do not work for the owner, so that one set serves every auction."""
    rival = operator.provider()
    return {
        "nobody": Client(operator.url, key=None),
        "rival": rival,
        "rival's trader": operator.person("trader", rival),
        "rival's viewer": operator.person("viewer", rival),
        "auditor": operator.person("auditor"),
        "named operator": operator.person("operator"),
        "operator": operator,
    }


def client_of(role, outsiders, owner):
    if role in ("trader", "viewer"):
        return outsiders["operator"].person(role, owner)
    return owner if role == "owner" else outsiders[role]
