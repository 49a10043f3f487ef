import json
import os
import shutil
from dataclasses import replace

import pytest
from results import HOSTILE, made_up

from labtomo.errors import InputError
from labtomo.report.html import notebook_html, write_report
from labtomo.report.wording import plain

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def hostile():
    record = {
        "sample": HOSTILE,
        "procedure": "two-qubit",
        "devices": {HOSTILE: {"serial": "11400517"}},
        "bench": f"[arm]\n</pre>{HOSTILE}",
        "events": [{"text": HOSTILE}],
        "calibration": {},
    }
    result = made_up("HR", HOSTILE, simulated=True, source=HOSTILE, record=record)
    return replace(
        result,
        data=replace(result.data, labels=(HOSTILE,) * 9),
        warnings=(HOSTILE,),
        details={
            "diagnosis": [HOSTILE],
            "notes": ["A milder remark."],
            "zero": {"value": 0.01234, "std": 0.0974, "interval": [-0.1749, 0.2011]},
        },
        options={"target": HOSTILE, "seed": 123456789},
    )


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def visit(browser, path):
    """The addresses that a page asked for, other than its own data, and its console messages."""
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(path.as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = [
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    ]
    return [url for url in asked if not url.startswith("data:")], browser.get_log("browser")


def test_the_browser_check_notices_a_request_and_an_error(browser, tmp_path):
    page = tmp_path / "leaky.html"
    page.write_text('<img src="missing.png">', encoding="utf-8")
    requests, messages = visit(browser, page)
    assert (tmp_path / "missing.png").as_uri() in requests
    assert messages


def test_the_page_stands_alone_and_markup_stays_text(browser, hostile, tmp_path):
    page = write_report(hostile, tmp_path / "report.html")
    assert visit(browser, page) == ([page.as_uri()], [])
    assert browser.find_element("id", "sample").get_attribute("textContent") == plain(HOSTILE)
    assert browser.title.startswith("SIMULATED: <img")
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) == 4
    assert min(widths) > 500
    text = browser.find_element("tag name", "body").get_attribute("textContent")
    for words in ("11400517", "two-qubit", "123456789", "-0.490", "deviance 18.2", "Concurrence"):
        assert words in text
    assert "A milder remark." in browser.find_element("tag name", "body").text
    assert "0.012 ± 0.097 (-0.175 to 0.201)" in text


def test_a_notebook_gets_a_fragment_with_markup_escaped(hostile):
    fragment = notebook_html(hostile)
    assert fragment.count("<img") == 1
    assert "&lt;img src=x" in fragment
    assert "SIMULATED" in fragment
    assert "<body" not in fragment


def test_a_place_that_cannot_be_written_is_explained(tmp_path):
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match=r"Cannot write .*notes is a file, not a folder"):
        write_report(made_up("R"), tmp_path / "notes" / "report.html")
