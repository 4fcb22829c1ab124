"""What mypy cannot check in the templates, and what rendering a heading costs."""

from types import SimpleNamespace

import pytest
from jinja2 import nodes

from freqclear.access.callers import ANONYMOUS
from freqclear.console.alerts import heading_context
from freqclear.console.rendering import _templates
from freqclear.market.clearings.records import Failure

TEMPLATES = _templates("")


def parsed(name):
    return TEMPLATES.parse(TEMPLATES.loader.get_source(TEMPLATES, name)[0])


def test_templates_name_only_filters_macros_and_files_that_exist():
    """Jinja finds such a mistake only when it reaches it, which may be in a rare branch."""
    trees = {name: parsed(name) for name in TEMPLATES.list_templates()}
    macros = {name: {x.name for x in tree.find_all(nodes.Macro)} for name, tree in trees.items()}
    for name, tree in trees.items():
        assert {x.name for x in tree.find_all(nodes.Filter)} <= TEMPLATES.filters.keys(), name
        files = {x.value for x in tree.find_all(nodes.Const) if str(x.value).endswith(".html")}
        assert files <= trees.keys(), name
        imported = {x.target: macros[x.template.value] for x in tree.find_all(nodes.Import)}
        for use in tree.find_all(nodes.Getattr):
            if isinstance(use.node, nodes.Name) and use.node.name in imported:
                assert use.attr in imported[use.node.name], name


@pytest.mark.parametrize("state", ["open", "cancelled"])
def test_a_heading_that_can_have_no_alert_needs_no_database(state):
    context = heading_context(None, ANONYMOUS, SimpleNamespace(id="a", state=state))
    assert context == {"flag": None, "heading_banners": []}


@pytest.mark.parametrize(
    ("error", "failure"),
    [
        ("auction 1f buys the same for the same time, and a day is", Failure.ALREADY_BOUGHT),
        ("gave up after 2 attempts: the solver overran, and was killed", Failure.OVERRAN),
        ("the database was restored, moved or upgraded while this was", Failure.RESTORED),
        ("gave up after 5 attempts: the solver stopped with exit code 1", None),
        ("these offers are out of scale: 'the solver overran'", None),
    ],
)
def test_errors_that_are_already_stored_keep_their_advice(error, failure):
    assert Failure.of(error) is failure
