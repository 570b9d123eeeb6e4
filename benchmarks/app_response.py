"""How long the app takes to show a new inspection's effect, from the click in Chromium to the page.

Run it as `python -m benchmarks.app_response [EXAMPLE]`. It needs the extra `app`, Playwright and Chromium.
The server starts with an empty cache, on a free loopback port. Each cell has the seconds by the clock, and in
brackets the processor seconds of the server, which a busy machine does not stretch.
"""

import re
import sys
import tempfile
import time

import psutil
from playwright.sync_api import expect

import jaxrel as rel
from benchmarks.common import print_table
from tests.app.test_browser import LONG, enter, served


def clocks():
    """The time, and the server's processor time."""
    (server,) = (child for child in psutil.Process().children() if "serve" in child.cmdline())
    return time.perf_counter(), sum(server.cpu_times()[:2])


def since(start):
    return "{:.1f} ({:.1f})".format(*(now - then for now, then in zip(clocks(), start, strict=True)))


def until_shown(page, start):
    """The seconds until the first verdict, its chart, and the refined result. Then it waits for rest."""
    expect(page.locator(".reading")).to_contain_text("probability", timeout=LONG)
    verdict = since(start)
    page.wait_for_function("document.querySelector('.chart').style.opacity == 1", timeout=LONG)
    chart = since(start)
    expect(page.locator(".task")).not_to_contain_text("Refining", timeout=LONG)
    refined = since(start)
    expect(page.locator(".task")).to_contain_text("accuracy", timeout=LONG)
    return verdict, chart, refined


def steps(page, case, start):
    yield "start", *until_shown(page, start)
    detection = next(iter(case.system.methods))
    seen = {row.component for row in case.observations}
    fresh = [name for name in case.system.components.names if name not in seen]
    measured = [row.component for row in case.observations if row.result == "measured"]
    entries = [
        ("a first inspection of a weld", fresh[0], "none"),
        ("a crack found in another", fresh[1], "found"),
        ("a weld that was measured before", measured[0], "none"),
        ("another such weld", measured[-1], "found"),
    ]
    for title, component, result in entries:
        enter(page, component, result, method=detection)
        start = clocks()
        page.wait_for_function("!document.querySelector('.reading').innerText", timeout=LONG)
        yield title, *until_shown(page, start)
    start = clocks()
    page.locator(".q-slider").click()
    expect(page.locator(".reading")).not_to_have_text(re.compile(f"Year {case.system.years}"))
    yield "another year on the slider", since(start), "", ""


def main(example="jacket"):
    start = time.perf_counter(), 0
    with tempfile.TemporaryDirectory() as cache, served(cache, example) as page:
        header = example, "verdict and due dates, s", "chart, s", "refined, s"
        print_table(header, steps(page, rel.examples.load(example), start))


if __name__ == "__main__":
    main(*sys.argv[1:])
