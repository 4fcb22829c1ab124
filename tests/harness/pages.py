"""A page's text, tables and charts, without a browser."""

import html
import json
import re

from tests.harness.clients import Client


def browsing(client):
    return Client(client.url, key=None).signed_in(client.key)


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


class Shown:
    def __init__(self, client, path, **query):
        reply = client.get(path.removeprefix("/v1"), params=query or None)
        assert reply.status_code == 200, reply.text
        self.markup, self.text = reply.text, text_of(reply.text)

    @classmethod
    def of(cls, reply):
        """The page that a form gave."""
        shown = cls.__new__(cls)
        shown.markup, shown.text = reply.text, text_of(reply.text)
        return shown

    def table(self, label):
        """The text of each cell, with the header's row first."""
        (table,) = re.findall(rf'aria-label="{label}".*?<table(.*?)</table>', self.markup, re.S)
        rows = re.findall(r"<tr.*?</tr>", table, re.S)
        return [list(map(text_of, re.findall(r"<t[hd][ >].*?</t[hd]>", row, re.S))) for row in rows]

    def chart(self, title):
        """Each series' values, by its label."""
        drawn = map(json.loads, map(html.unescape, re.findall(r'data-chart="(.*?)"', self.markup)))
        (chart,) = (each for each in drawn if each["title"] == title)
        return {each["label"]: [y for _, y in each["points"]] for each in chart["series"]}

    def link(self, words):
        found = re.search(rf'href="([^"]*)">{words}<', self.markup)
        return found and html.unescape(found[1])

    @property
    def red_badges(self):
        return re.findall(r'class="badge bad">(.*?)<', self.markup)
