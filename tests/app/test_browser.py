"""The app in Chromium, against a server that the test starts on a free loopback port."""

import contextlib
import http.client
import io
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from tests.report.test_report import CASE, NAMES, RECORD

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = ["--disable-background-networking", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
pytestmark = pytest.mark.skipif(
    CHROMIUM is None and not os.environ.get("JAXREL_NEEDS_BROWSER"),
    reason="the app's browser tests need chromium on the PATH",
)
expect.set_options(timeout=30_000)
LONG = 400_000  # ms, for an assessment that compiles while other tests run


@contextlib.contextmanager
def served(cache, *arguments):
    """The page. No request may leave the server, and no script may fail."""
    line = [sys.executable, "-m", "jaxrel", "serve", *map(str, arguments), "--port", "0", "--no-browser"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    server = subprocess.Popen(
        line, stdout=subprocess.PIPE, text=True, env=environment | {"XDG_CACHE_HOME": str(cache)}
    )
    try:
        address, faults = re.search(r"http://\S+", server.stdout.readline())[0], []
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS).new_page(
                viewport={"width": 1440, "height": 1100}
            )
            page.on(
                "request", lambda r: r.url.startswith((address, "data:", "blob:")) or faults.append(r.url)
            )
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.goto(address, timeout=LONG)
            yield page
        assert not faults
    finally:
        server.kill()
        server.communicate()


def reading(page, other_than=None):
    label = page.locator(".reading")
    expect(label).to_have_text(re.compile(f"probability (?!{re.escape(other_than or 'none')})"), timeout=LONG)
    expect(page.locator(".task")).not_to_contain_text("Refining", timeout=LONG)
    return re.search(r"probability (\S+)", label.inner_text())[1]


def downloaded(page, button):
    with page.expect_download(timeout=LONG) as download:
        page.get_by_role("button", name=button).click()
    return download.value.path()


def upload(page, name, text):
    page.get_by_role("tab", name="Record").click()
    page.locator("input[type=file]").set_input_files(
        {"name": name, "mimeType": "text/csv", "buffer": text.encode()}
    )


def enter(page, component, result, *, year=None, method=None, repair=None):
    page.get_by_label("Component", exact=True).fill(component)
    page.get_by_role("option", name=component, exact=True).click()
    if year is not None:
        page.get_by_label("Year", exact=True).fill(str(year))
    for label, choice in (("Result", result), ("Method", method), ("Repair", repair)):
        if choice is not None:
            page.get_by_label(label, exact=True).click()
            page.get_by_role("option", name=choice, exact=True).click()
    page.get_by_role("button", name="Add result").click()


def click_on_a_hotspot(page):
    """Where the picture is reddest."""
    canvas = page.locator(".nicegui-scene")
    for _ in range(30):
        pixels = imread(io.BytesIO(canvas.screenshot()))
        if len(rows := np.argwhere(pixels[..., 0] - pixels[..., 2] > 0.2)) > 100:
            y, x = rows[-1]
            return canvas.click(position={"x": float(x), "y": float(y - 6)})
    pytest.fail("no hotspot is coloured")


@pytest.mark.long
def test_a_found_crack_on_the_zayas_frame(tmp_path):
    with served(tmp_path, "zayas-low") as page:
        before = reading(page)
        click_on_a_hotspot(page)
        expect(page.get_by_label("Component", exact=True)).not_to_have_value("1")
        enter(page, "19", "found", year=40)
        after = reading(page, before)
        assert float(after) > 1.5 * float(before)
        due = page.locator(".due td").all_inner_texts()
        page.get_by_role("tab", name="Ranking").click()
        page.get_by_label("Search").fill("19")
        page.locator(".ranking").get_by_role("cell", name="19", exact=True).first.click()
        expect(page.locator(".component-due")).to_contain_text("19 has an open finding")

        upload(page, "bad.csv", "year,component,method,result\n10,23,mpi,none")
        expect(page.locator(".error")).to_contain_text("bad.csv, line 2: unknown component '23'")
        assert reading(page) == after
        record = shutil.copy(downloaded(page, "Download record"), tmp_path / "record.csv")
        report = downloaded(page, "Download report").read_text("utf-8")
    assert "first falls below the target of 3.7" in report and f"{float(after):.2e}" in report
    assert due and all(f"<td>{cell}</td>" in report for cell in due)
    line = [
        sys.executable,
        "-m",
        "jaxrel",
        "run",
        "zayas-low",
        "--observations",
        record,
        "--smooth",
        "--json",
    ]
    printed = subprocess.check_output(line, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)})
    assert after == f"{json.loads(printed)['annual']['probability'][-1]:.3e}"


@pytest.mark.long
def test_names_stay_text_and_other_sites_stay_out(tmp_path):
    (tmp_path / "case.toml").write_text(CASE + '\n[repairs.renewal]\nrenews = "all"')
    (tmp_path / "record.csv").write_text(RECORD)
    with served(tmp_path, tmp_path / "case.toml") as page:
        expect(page.locator(".cell")).to_have_text(NAMES)
        expect(page.locator("header")).to_contain_text("<img src=x")
        page.locator(".cell").nth(1).click()
        expect(page.get_by_label("Component", exact=True)).to_have_value("=1+1")
        enter(page, "=1+1", "repaired", year=2, repair="renewal")
        page.get_by_role("tab", name="Record").click()
        expect(page.get_by_role("cell", name="renewal")).to_be_visible()
        upload(page, "bad.csv", "year,component,method,result\n1,<b>a</b>,eye,none")
        expect(page.locator(".error")).to_contain_text("unknown component '<b>a</b>'")
        expect(page.get_by_role("cell", name="<script>")).to_be_visible()
        port = int(re.search(r":(\d+)", page.url)[1])
        for headers, status in (
            ({}, 200),
            ({"Host": "other.example"}, 403),
            ({"Origin": "http://other.example"}, 403),
        ):
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                connection.request("GET", "/", headers=headers)
                assert connection.getresponse().status == status
