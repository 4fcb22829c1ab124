"""Each form that edits, sent from a page that a colleague's change has overtaken."""

import json
import re

import pytest

from tests.clearing.markets import generator, market, period, response
from tests.harness.clients import ok, own
from tests.harness.forms import form_at, form_in
from tests.harness.pages import Shown, browsing, text_of
from tests.service.timetables import days, plan, schedule

GATE = "2090-01-10T14:00:00Z"
FLOOR = {"id": "floor", "kind": "inertia", "min_mws": 1000}


@pytest.fixture(scope="module")
def me(operator):
    return browsing(operator.person("operator"))


@pytest.fixture(scope="module")
def colleague(operator):
    return operator.person("operator")


@pytest.fixture
def auction(operator):
    periods = [period(number, losses_mw={"unit": 1000, "link": 900}) for number in (1, 2, 3)]
    document = market(periods=periods) | {"requirements": [FLOOR]}
    return operator.auction(document, gate_closure=GATE)


@pytest.fixture
def daily(operator):
    yield (path := schedule(operator, plan()))
    ok(operator.delete(path))


@pytest.fixture(params=["auction", "daily"])
def book(request, operator):
    """An offer's page as one trader sees it, its address in the API, and another trader."""
    root, provider = request.getfixturevalue(request.param), operator.provider()
    ok(provider.post(f"{root}/offers", json=[own(response("a", 100, 5))]))
    page = f"{root}/offer?id=a&provider={provider.name}"
    return browsing(provider), page, f"{root}/offers", operator.person("trader", provider)


def clashes(reply, colleague):
    """The rows of a refusal that names the colleague: what, from, to, and the sender's own."""
    assert reply.status_code == 412, text_of(reply.text)
    assert colleague.name in text_of(reply.text)
    return Shown.of(reply).table("What was changed")[1:]


def again(form, reply, file=None):
    assert form_in(form.browser, reply, form.button).send(file=file).status_code == 303


def test_a_second_save_of_the_terms_keeps_the_colleagues_limit(me, colleague, auction):
    form = form_at(me, f"{auction}/terms", "Save")
    ok(colleague.patch(auction, json={"grid": {"max_rocof_hz_per_s": 0.5}}))
    reply = form.send({"grid.max_deviation_hz": "0.6"})
    assert clashes(reply, colleague) == [["Maximum RoCoF (Hz/s)", "1", "0.5", "theirs is kept"]]
    assert ok(colleague.get(auction))["grid"]["max_deviation_hz"] == 0.8
    again(form, reply)
    grid = ok(colleague.get(auction))["grid"]
    assert (grid["max_rocof_hz_per_s"], grid["max_deviation_hz"]) == (0.5, 0.6)


def test_two_values_for_one_field_are_both_shown_until_one_is_chosen(me, colleague, auction):
    form = form_at(me, f"{auction}/terms", "Save")
    ok(colleague.patch(auction, json={"grid": {"max_deviation_hz": 0.7}}))
    reply = form.send({"grid.max_deviation_hz": "0.6"})
    assert clashes(reply, colleague) == [["Maximum deviation (Hz)", "0.8", "0.7", "0.6"]]
    ok(colleague.patch(auction, json={"grid": {"max_deviation_hz": 0.5}}))
    reply = form_in(me, reply, "Save").send()
    assert clashes(reply, colleague) == [["Maximum deviation (Hz)", "0.7", "0.5", "0.6"]]
    again(form, reply)
    assert ok(colleague.get(auction))["grid"]["max_deviation_hz"] == 0.6


def test_a_typing_error_does_not_make_the_page_fresh(me, colleague, auction):
    form = form_at(me, f"{auction}/terms", "Save")
    reply = form.send({"grid.max_deviation_hz": "wide"})
    ok(colleague.patch(auction, json={"name": "Theirs"}))
    reply = form_in(me, reply, "Save").send({"grid.max_deviation_hz": "0.6"})
    assert clashes(reply, colleague) == [["Name", "none", "Theirs", "theirs is kept"]]


def test_terms_that_came_after_the_gate_are_not_shown_as_stored(me, colleague, auction):
    form = form_at(me, f"{auction}/terms", "Save")
    ok(colleague.post(f"{auction}/cancellation"))
    reply = form.send({"grid.max_deviation_hz": "0.625"})
    assert (reply.status_code, "0.625" in reply.text) == (409, False)
    assert "Nothing was stored. the gate has closed" in text_of(reply.text)


def test_the_gate_stays_where_the_colleague_moved_it(me, colleague, auction):
    form = form_at(me, f"{auction}/run", "Move the gate")
    ok(colleague.patch(auction, json={"gate_closure": "2090-01-10T16:30:00Z"}))
    reply = form.send({"clear_at_gate": "yes"})
    moved = ["Gate closure (UTC)", "2090-01-10 14:00", "2090-01-10 16:30", "theirs is kept"]
    assert clashes(reply, colleague) == [moved]
    again(form, reply)
    stored = ok(colleague.get(auction))
    assert (stored["gate_closure"], stored["clear_at_gate"]) == ("2090-01-10T16:30:00Z", True)


@pytest.mark.parametrize(
    ("button", "typed", "file", "yours"),
    [
        ("Update", {"losses_mw": "link=950"}, None, "950"),
        ("Upload", {}, b"period,losses_mw.link\np1,900\np2,900\np3,950\n", "900"),
        ("Remove", {}, None, "none"),
    ],
)
def test_a_forecast_is_not_overwritten_unseen(me, colleague, auction, button, typed, file, yours):
    form = form_at(me, f"{auction}/run", button)
    form.pressed = form.pressed and {"remove-loss": "link"}
    changes = [{"id": id, "losses_mw": {"link": 980}} for id in ("p1", "p2")]
    ok(colleague.patch(f"{auction}/forecasts", json={"periods": changes}))
    reply = form.send(typed, file)
    assert clashes(reply, colleague) == [["Losses, link (MW) in p1-p2", "900", "980", yours]]
    assert ok(colleague.get(auction))["periods"][0]["losses_mw"]["link"] == 980

    form.fields = form_in(me, reply, button).fields
    assert form.send(file=file).status_code == 303
    assert str(ok(colleague.get(auction))["periods"][0]["losses_mw"].get("link")) != "980.0"


@pytest.mark.slow
def test_a_stale_answer_about_a_new_loss_keeps_what_was_typed(me, colleague, auction):
    question = form_at(me, f"{auction}/run", "Update").send({"losses_mw": "new=500, link=950"})
    ok(colleague.patch(f"{auction}/forecasts", json={"periods": [{"losses_mw": {"link": 980}}]}))
    reply = form_in(me, question, "Add the loss").send()
    assert clashes(reply, colleague) == [["Losses, link (MW) in p1-p3", "900", "980", "950"]]
    assert form_in(me, form_in(me, reply, "Update").send(), "Add the loss").send().is_redirect
    losses_mw = ok(colleague.get(auction))["periods"][0]["losses_mw"]
    assert losses_mw == {"unit": 1000, "link": 950, "new": 500}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "button", "typed"),
    [
        ("{auction}/run", "Update", {"losses_mw": "unti=900"}),
        ("{auction}/run", "Try it", {"if-losses_mw": "unti=900", "if-name": "Mine"}),
        ("{auction}/run", "Move the gate", {"gate_closure": "2020-01-10T14:00"}),
        (
            "{auction}/corrections",
            "Correct the result",
            {"reason": "Why", "periods.losses_mw": "unti=9"},
        ),
        ("{daily}/settings", "Save", {"periods.losses_mw": "unti=900", "name": "Mine"}),
        ("{daily}/settings", "Update these periods", {"period-losses_mw": "unti=900"}),
    ],
)
def test_going_back_from_a_question_keeps_the_form(
    me, operator, auction, daily, page, button, typed
):
    if "corrections" in page:
        operator.clear(auction)
    before = [ok(operator.get(each)) for each in (auction, daily)]
    form = form_at(me, page.format(auction=auction, daily=daily), button)
    back = form_in(me, form_in(me, form.send(typed), "Go back").send(), button)
    # It also keeps what it first saw, so a colleague's change is still noticed.
    assert back.fields | {"sending": ""} == form.fields | typed | {"sending": ""}
    assert [ok(operator.get(each)) for each in (auction, daily)] == before


@pytest.mark.slow
def test_a_refused_correction_keeps_its_boxes_and_asks_for_its_file(me, operator):
    auction = operator.closed(operator.auction(market(*(response(id, 2000, 5) for id in "ab"))))
    ok(
        operator.post(
            f"{auction}/exclusions", json={"provider": "co", "offer": "b", "reason": "No"}
        )
    )
    operator.clear(auction)
    form = form_at(me, f"{auction}/corrections", "Correct the result")
    (box,) = (name for name in form.fields if name.startswith("lift-"))
    typed = {"reason": "Mine", box: "yes", "periods.losses_mw": "900"}
    reply = form.send(typed, b"period,inertia_mws\np1,300000\n")
    assert (reply.status_code, form_in(me, reply, form.button).fields[box]) == (422, "yes")
    what_if = form_at(me, f"{auction}/run", "Try it").send({"if-losses_mw": "900"}, b"id\n")
    for each in (reply, what_if):
        assert re.search(
            'type="file"[^>]* required>[^>]*>Choose <bdi>chosen</bdi> again', each.text
        )


@pytest.mark.slow
def test_forecasts_are_taken_from_a_page_whose_figures_the_rules_now_forbid(me, colleague, auction):
    def damp(mw_per_hz):
        change = {"periods": [{"damping_mw_per_hz": mw_per_hz}]}
        ok(colleague.patch(f"{auction}/forecasts", json=change))

    damp(100)
    form = form_at(me, f"{auction}/run", "Update")
    damp(0)
    ok(colleague.patch(auction, json={"rules": {"formulation": "conic"}}))
    assert form.send({"inertia_mws": "400000"}).status_code == 303


@pytest.mark.slow
def test_removing_a_renamed_product_does_not_say_saved(me, colleague, operator):
    auction = operator.auction(products={"fast": (product := {"delivery_time_s": 1})})
    form = form_at(me, f"{auction}/product?name=fast", "Remove")
    ok(colleague.patch(auction, json={"products": {"fast": None, "quick": product}}))
    assert "removed or renamed it already" in me.get(form.send().headers["location"]).text


def test_changes_to_other_figures_are_no_conflict(me, colleague, auction):
    buttons = {"Update": "run", "Move the gate": "run", "Save": "terms"}
    update, move, save = (form_at(me, f"{auction}/{tab}", x) for x, tab in buttons.items())
    ok(
        colleague.patch(
            f"{auction}/forecasts", json={"periods": [{"id": "p1", "inertia_mws": 3e5}]}
        )
    )
    assert update.send({"id": "p2", "inertia_mws": "400000"}).status_code == 303
    assert move.send({"gate_closure": "2090-01-10T15:00"}).status_code == 303
    assert save.send({"name": "Mine"}).status_code == 303
    assert [x["inertia_mws"] for x in ok(colleague.get(auction))["periods"]] == [3e5, 4e5, 2e5]


def test_a_requirement_keeps_both_edits(me, colleague, auction):
    form = form_at(me, f"{auction}/requirements/edit?id=floor", "Save the requirement")
    theirs = FLOOR | {"min_mws": 2000}
    ok(colleague.put(f"{auction}/requirements", json={"requirements": [theirs]}))
    reply = form.send({"max_mws": "5000"})
    assert clashes(reply, colleague) == [["Minimum (MW.s)", "1000", "2000", "theirs is kept"]]
    again(form, reply)
    (stored,) = ok(colleague.get(auction))["requirements"]
    assert (stored["min_mws"], stored["max_mws"]) == (2000, 5000)


def test_an_edit_of_a_removed_requirement_can_enter_it_anew(me, colleague, auction):
    form = form_at(me, f"{auction}/requirements/edit?id=floor", "Save the requirement")
    ok(colleague.put(f"{auction}/requirements", json={"requirements": []}))
    reply = form.send({"min_mws": "1500"})
    assert (reply.status_code, colleague.name in reply.text) == (412, True)
    assert not ok(colleague.get(auction)).get("requirements")
    again(form, reply)
    assert [(x["id"], x["min_mws"]) for x in ok(colleague.get(auction))["requirements"]] == [
        ("floor", 1500)
    ]


def test_an_offer_keeps_both_edits(book):
    browser, page, offers, colleague = book
    save, withdraw = (form_at(browser, page, button) for button in ("Save the offer", "Withdraw"))
    ok(colleague.put(offers, json=[own(response("a", 60, 5))]))
    smaller = [["Maximum (MW)", "100", "60", "theirs is kept"]]
    assert clashes(withdraw.send(), colleague) == smaller
    reply = save.send({"price": "7"})
    assert clashes(reply, colleague) == smaller
    again(save, reply)
    assert [(x["max_mw"], x["price"]) for x in colleague.items(offers)] == [(60, 7)]


def unit(*responses):
    """A generator, with each response as its delivery time, its size and its price."""
    names = "delivery_time_s", "max_mw", "price"
    return own(
        generator("g", 500, 40, response=[dict(zip(names, x, strict=True)) for x in responses])
    )


FAST, MEDIUM, SLOW = (1, 10, 5), (5, 20, 5), (10, 30, 5)
WITHOUT_FAST = {
    f"response.{name}": "" for name in ("delay_s", "delivery_time_s", "max_mw", "price")
}
ANOTHER = {"response[3].delivery_time_s": "2", "response[3].max_mw": "40"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theirs", "typed", "both"),
    [
        ([MEDIUM, SLOW], {"response[1].price": "9"}, [(5, 20, 9), SLOW]),
        ([FAST, (5, 20, 9), SLOW], WITHOUT_FAST, [(5, 20, 9), SLOW]),
        ([SLOW, MEDIUM, FAST], {"response.price": "9"}, [(1, 10, 9), MEDIUM, SLOW]),
        ([FAST, (6, 20, 5), SLOW], {"response[1].price": "9"}, [FAST, (6, 20, 9), SLOW]),
        ([FAST, SLOW], {"response[1].price": "9"}, [FAST, (5, 20, 9), SLOW]),
        ([FAST, MEDIUM, SLOW, (3, 7, 1)], ANOTHER, [FAST, MEDIUM, SLOW, (3, 7, 1), (2, 40, 0)]),
        (
            [(x, 1, 1) for x in range(11, 16)],
            ANOTHER,
            [*((x, 1, 1) for x in range(11, 16)), (2, 40, 0)],
        ),
    ],
)
def test_each_edit_stays_with_its_own_response(operator, theirs, typed, both):
    root, provider = operator.auction(market(periods=[period(demand_mw=300)])), operator.provider()
    ok(provider.post(offers := f"{root}/offers", json=[unit(FAST, MEDIUM, SLOW)]))
    page = f"{root}/offer?id=g&provider={provider.name}"
    form = form_at(browsing(provider), page, "Save the offer")
    ok((colleague := operator.person("trader", provider)).put(offers, json=[unit(*theirs)]))
    reply = form.send(typed)
    assert (reply.status_code, colleague.name in reply.text) == (412, True)
    again(form, reply)
    (stored,) = provider.items(offers)
    assert [(x["delivery_time_s"], x["max_mw"], x["price"]) for x in stored["response"]] == both


@pytest.mark.slow
def test_an_offer_that_has_become_another_kind_says_so(book):
    browser, page, offers, colleague = book
    form = form_at(browser, page, "Save the offer")
    ok(colleague.put(offers, json=[{"id": "a", "kind": "inertia", "max_mws": 9, "price": 1}]))
    reply = form.send({"max_mw": "77"})
    assert clashes(reply, colleague) == [
        ["Kind", "response", "inertia", "theirs is kept"],
        ["Maximum (MW)", "100", "see below", "77"],
    ]
    again(form, reply)
    assert [(x["max_mws"], x["price"]) for x in colleague.items(offers)] == [(9, 1)]


def test_an_edit_of_a_withdrawn_offer_can_enter_it_anew(book):
    browser, page, offers, colleague = book
    save, withdraw = (form_at(browser, page, button) for button in ("Save the offer", "Withdraw"))
    assert colleague.delete(f"{offers}/a").is_success
    assert withdraw.send().status_code == 303
    reply = save.send({"price": "7"})
    assert (reply.status_code, colleague.name in reply.text) == (412, True)
    assert colleague.items(offers) == []
    again(save, reply)
    assert [(x["id"], x["price"]) for x in colleague.items(offers)] == [("a", 7)]


def test_a_rival_learns_nothing_from_an_offers_form(book, operator):
    browser, page, _, _ = book
    form, rival = form_at(browser, page, "Save the offer"), browsing(operator.provider())
    fields = rival.form("/sign-in", **{name: x for name, x in form.fields.items() if x})
    assert rival.post(form.action, data=fields).status_code == 404


def test_a_qualification_keeps_both_edits(me, colleague, operator):
    name = operator.provider().name
    form = form_at(me, f"/provider?name={name}", "Save the limits")
    ok(colleague.put(f"/v1/providers/{name}/qualification", json={"max_mw": 50}))
    reply = form.send({"kinds": "response"})
    assert clashes(reply, colleague) == [["Maximum (MW)", "none", "50", "theirs is kept"]]
    again(form, reply)
    limits = ok(operator.get(f"/v1/providers/{name}"))["qualification"]
    assert (limits["max_mw"], limits["kinds"]) == (50, ["response"])


def test_a_key_that_a_colleague_has_just_made_is_not_replaced_unseen(me, colleague, operator):
    provider = operator.provider()
    page = f"/provider?name={provider.name}"
    replace, revoke = (form_at(me, page, button) for button in ("Make a new key", "Revoke"))
    key = ok(colleague.post(f"/v1/providers/{provider.name}/key"))["api_key"]
    provider.headers["Authorization"] = f"Bearer {key}"
    reply = replace.send()
    assert (reply.status_code, colleague.name in reply.text) == (412, True)
    assert provider.get(f"/v1/providers/{provider.name}").status_code == 200
    assert revoke.send().status_code == 303
    assert provider.get(f"/v1/providers/{provider.name}").status_code == 401


def test_a_schedules_settings_keep_both_edits(me, colleague, daily):
    form = form_at(me, f"{daily}/settings", "Save")
    ok(colleague.patch(daily, json={"template": {"grid": {"max_deviation_hz": 0.7}}}))
    reply = form.send({"name": "Mine"})
    assert clashes(reply, colleague) == [["Maximum deviation (Hz)", "0.8", "0.7", "theirs is kept"]]
    again(form, reply)
    stored = ok(colleague.get(daily))
    assert (stored["name"], stored["template"]["grid"]["max_deviation_hz"]) == ("Mine", 0.7)


@pytest.mark.parametrize("button", ["Update these periods", "Use for later days"])
def test_a_schedules_figures_are_not_overwritten_unseen(me, colleague, daily, button):
    first_day = next(iter(days(colleague, daily).values()))["id"]
    is_update = button == "Update these periods"
    form = form_at(me, f"{daily}/settings" if is_update else f"/auctions/{first_day}/terms", button)
    ok(colleague.patch(daily, json={"template": {"periods": {"losses_mw": {"unit": 1200}}}}))
    before = ok(colleague.get(daily))
    reply = form.send({"period-losses_mw": "unit=1000"} if is_update else {})
    assert clashes(reply, colleague) == [["Losses, unit (MW) in p1-p48", "1,000", "1,200", "1,000"]]
    assert ok(colleague.get(daily)) == before
    again(form, reply)
    assert "1200" not in json.dumps(ok(colleague.get(daily))["template"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "theirs", "typed", "row"),
    [
        (
            "/forecasts",
            {"periods": [{"id": "p2", "losses_mw": {"unit": 1500}}]},
            {"periods.losses_mw": "unit=1100"},
            ["Losses, unit (MW) in p2", "1,000", "1,500", "1,100"],
        ),
        (
            "",
            {"grid": {"max_deviation_hz": 0.5}},
            {"grid.max_deviation_hz": "0.7"},
            ["Maximum deviation (Hz)", "0.8", "0.5", "0.7"],
        ),
    ],
)
def test_a_schedule_does_not_overwrite_an_open_day_unseen(
    me, colleague, daily, part, theirs, typed, row
):
    (date, day), *_ = days(colleague, daily).items()
    path, form = f"/v1/auctions/{day['id']}", form_at(me, f"{daily}/settings", "Save")
    ok(colleague.patch(path + part, json=theirs))
    before = ok(colleague.get(path))
    reply = form.send(typed)
    assert clashes(reply, colleague) == [[f"{date}: {row[0]}", *row[1:]]]
    assert ok(colleague.get(path)) == before
    again(form, reply)
    assert ok(colleague.get(path)) != before

    form = form_at(me, f"{daily}/settings", "Save")
    ok(colleague.patch(path + part, json=theirs))
    assert form.send({"periods.inertia_mws": "900000"}).status_code == 303


@pytest.mark.slow
def test_one_conflict_does_not_hide_another_in_an_open_day(me, colleague, daily):
    (date, day), *_ = days(colleague, daily).items()
    path, form = f"/v1/auctions/{day['id']}", form_at(me, f"{daily}/settings", "Save")
    ok(colleague.patch(daily, json={"name": "Theirs"}))
    ok(colleague.patch(path, json={"grid": {"max_deviation_hz": 0.7}}))
    reply = form.send({"grid.max_deviation_hz": "0.6"})
    assert clashes(reply, colleague) == [["Name", "Daily", "Theirs", "theirs is kept"]]
    reply = form_in(me, reply, "Save").send()
    assert clashes(reply, colleague) == [[f"{date}: Maximum deviation (Hz)", "0.8", "0.7", "0.6"]]
    again(form, reply)
    assert ok(colleague.get(path))["grid"]["max_deviation_hz"] == 0.6


@pytest.mark.slow
def test_a_whole_days_figure_does_not_replace_one_by_period_unseen(me, colleague, operator):
    def by_period(size_mw):
        return {"forecasts": [{"id": id, "losses_mw": {"link": size_mw}} for id in ("p1", "p2")]}

    daily = schedule(operator, plan(template=by_period(500), paused=True))
    form = form_at(me, f"{daily}/settings", "Save")
    ok(colleague.patch(daily, json={"template": by_period(600)}))
    reply = form.send({"periods.losses_mw": "unit=1000, link=550"})
    assert clashes(reply, colleague) == [["Losses, link (MW) in p1-p2", "500", "600", "550"]]
    again(form, reply)
    ok(operator.delete(daily))


def test_a_correction_waits_until_a_colleagues_has_been_seen(me, colleague, operator):
    operator.clear(auction := operator.auction(market(response("a", 2000, 5))))
    form = form_at(me, f"{auction}/corrections", "Correct the result")
    theirs = {"reason": "Theirs", "periods": [{"losses_mw": {"unit": 900}}]}
    assert ok(colleague.post(f"{auction}/corrections?wait=100", json=theirs))["state"] == "done"
    reply = form.send({"reason": "Mine", "periods.losses_mw": "unit=800"})
    assert (reply.status_code, colleague.name in reply.text) == (412, True)
    assert len(colleague.items(f"{auction}/corrections")) == 1
    assert form_in(me, reply, form.button).fields["periods.losses_mw"] == "unit=800"
