"""A page's forms, filled in and sent as a browser would."""

from dataclasses import dataclass, field, replace
from html.parser import HTMLParser


@dataclass
class Form:
    """One form, with one of its buttons."""

    browser: object
    action: str
    fields: dict
    takes_file: bool = False
    button: str = ""
    pressed: dict = field(default_factory=dict)

    def send(self, typed=None, file=None):
        """A value of None unticks a box."""
        assert (typed or {}).keys() <= self.fields.keys(), self.fields.keys()
        fields = self.fields | (typed or {}) | self.pressed
        data = {name: value for name, value in fields.items() if value is not None}
        files = {"file": ("chosen", file)} if file and self.takes_file else None
        return self.browser.post(self.action, data=data, files=files)


class _Parser(HTMLParser):
    def __init__(self, browser):
        super().__init__()
        self.browser, self.forms = browser, []
        self._open = self._button = self._select = None

    def handle_starttag(self, tag, pairs):
        given = dict(pairs)
        if tag == "form" and given.get("method") == "post":
            self._open = Form(self.browser, given["action"], {}, "enctype" in given)
        if self._open is None:
            return
        fields = self._open.fields
        if tag == "input" and given["type"] != "file":
            is_unticked = given["type"] == "checkbox" and "checked" not in given
            fields[given["name"]] = None if is_unticked else given.get("value") or ""
        elif tag == "select":
            self._select = given["name"]
        elif tag == "option" and ("selected" in given or self._select not in fields):
            fields[self._select] = given["value"] or ""
        elif tag == "button" and "disabled" not in given:
            pressed = {given["name"]: given["value"]} if "name" in given else {}
            self._button = replace(self._open, pressed=pressed)
            self.forms.append(self._button)

    def handle_data(self, text):
        if self._button:
            self._button.button = " ".join(f"{self._button.button} {text}".split())

    def handle_endtag(self, tag):
        self._button = None if tag == "button" else self._button
        self._open = None if tag == "form" else self._open


def forms_in(browser, reply):
    (parser := _Parser(browser)).feed(reply.text)
    return parser.forms


def form_in(browser, reply, button):
    """The first form of a page that has a button with these words."""
    found = [each for each in forms_in(browser, reply) if each.button == button]
    assert found, reply.text
    return found[0]


def form_at(browser, path, button):
    return form_in(browser, browser.get(path.removeprefix("/v1")), button)
