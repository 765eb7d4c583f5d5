"""The page of `monitor`, driven in Chromium as a user would, on a desktop and on a phone."""

import json
import re
import shutil

import numpy as np
import pytest

from changes.lungs import PROTOCOL, RATE, changes_of, clock, frames_of, sine

pytestmark = pytest.mark.long

NAME = "<img src=x onerror=alert(1)> $a$ & 肺"
OFFLINE = ["--disable-gpu", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture(scope="module")
def folder(browser, tmp_path_factory):
    """The results of two steps of PEEP whose levels are five breaths apart, with a dead electrode."""
    time = clock(40)
    high = time >= 20
    frames = frames_of(sine(time) + 5 * high, np.where(high, 1, 0.3) * sine(time) + 5 * high, heart=0.3)
    frames[:, (PROTOCOL.patterns[:, 6, None] != 0) | (PROTOCOL.measurements[..., 6] != 0)] = 0
    steps = [{"start": 0, "end": 20, "peep": 5, "name": NAME}, {"start": 20, "end": 40, "peep": 15}]
    changes = changes_of(frames, periods=steps)
    changes.summary["source"] = NAME
    changes.save(here := tmp_path_factory.mktemp("page"))
    return here


def opened(browser, folder, **device):
    page, errors = browser.new_page(**device), []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((folder / "report.html").as_uri())
    yield page
    page.close()
    assert errors == []


@pytest.fixture(scope="module")
def desktop(browser, folder):
    yield from opened(browser, folder, viewport={"width": 1280, "height": 720})


@pytest.fixture
def page(desktop):
    desktop.select_option("#period", index=0)
    desktop.select_option("#against", "breath")
    desktop.fill("#slider", "0")
    desktop.evaluate("scrollTo(0, 0)")
    return desktop


@pytest.fixture
def phone(browser, folder):
    yield from opened(browser, folder, viewport={"width": 390, "height": 740}, is_mobile=True, has_touch=True)


def image(page):
    return np.array(page.evaluate("element('image').data[0].z"), float)


def frame(page):
    return int(re.search(r"frame (\d+)", page.inner_text("#moment"))[1]) - 1


def shown(page, axis):
    return page.evaluate(f"element('waveform').layout.{axis}axis.range")


def figures(page):
    return dict(zip(page.locator("dt").all_inner_texts(), page.locator("dd").all_inner_texts(), strict=True))


def place(page, seconds):
    """Where a time lies on the screen, within the waveform."""
    box, (first, last) = page.locator("#waveform .nsewdrag").bounding_box(), shown(page, "x")
    return box["x"] + box["width"] * (seconds - first) / (last - first), box["y"] + box["height"] / 2


def in_first_view(page, selector):
    box = page.locator(selector).bounding_box()
    return box["y"] >= 0 and box["y"] + box["height"] <= page.viewport_size["height"]


def test_the_first_view_has_the_figures_and_the_notice(page):
    assert in_first_view(page, "#figures") and in_first_view(page, "#notice") and in_first_view(page, "#waveform")
    assert (page.title(), page.locator("img").count()) == (NAME, 0)
    assert all(words in page.inner_text("body") for words in (NAME, "not a medical device", "front", "left"))
    assert (
        re.fullmatch(r"10 at 1(4.[89]|5.[012]) a minute", figures(page)["Breaths"])
        and figures(page)["Heart"] == "72 a minute"
    )
    assert re.fullmatch(r"−\d+\.\d ± \d+\.\d %", figures(page)["End-expiratory Δσ/σ a minute"])
    marks = page.evaluate("element('tidal').data[1]")
    assert [k for k, symbol in enumerate(marks["marker"]["symbol"]) if symbol == "x"] == [6]
    assert marks["text"][6] == "Electrode 7 (left out)"


def test_a_breath_is_shown_against_its_own_start(page, folder):
    page.fill("#slider", str(8 * RATE + 2))
    bottom, limit = image(page), page.evaluate("element('image').data[0].zmax")
    page.fill("#slider", str(10 * RATE))
    assert np.nanmax(np.abs(bottom)) < 0.15 * limit and np.nanmin(image(page)) < -0.6 * limit
    page.select_option("#against", "baseline")
    assert page.inner_text("#moment") == "10.00 s, frame 201"
    with np.load(folder / "changes.npz") as stored:
        np.testing.assert_allclose(image(page), 100 * stored["change"][200], atol=0.2)


def test_a_period_is_chosen_and_the_tables_are_saved(page, folder):
    page.select_option("#period", index=1)
    shares = json.loads((folder / "summary.json").read_text())["periods"][0]["regions"]["shares"]
    assert figures(page)["Right : left"] == f"{100 * shares['right']:.0f} : {100 * shares['left']:.0f}"
    page.click("th button >> nth=1")
    assert (figures(page)["PEEP"], figures(page)["Collapse"], frame(page)) == ("15", "0 %", 400)
    assert shown(page, "x")[0] == pytest.approx(19, abs=1.1) and page.is_visible("#trial")
    page.check("#regions")
    assert page.locator("#waveform .legendtext").all_text_contents() == [
        "body",
        "left",
        "right",
        "front",
        "back",
        "heart",
    ]
    page.uncheck("#regions")
    for name in ("breaths.csv", "periods.csv", "waveforms.csv"):
        with page.expect_download() as download:
            page.click(f"text={name}")
        saved, written = (path.read_text().splitlines() for path in (download.value.path(), folder / name))
        assert (download.value.suggested_filename, saved[0]) == (name, written[0])
        if saved != written:
            np.testing.assert_allclose(*(np.loadtxt(rows[1:], delimiter=",") for rows in (saved, written)), atol=1e-6)


def test_the_mouse_and_the_keys(page):
    page.mouse.move(*place(page, 10))
    page.wait_for_selector("#waveform .hovertext")
    assert re.search(r"\d\.\d\d %", page.text_content("#waveform .hovertext"))
    page.mouse.click(*place(page, 10))
    page.wait_for_function("slider.value != 0")
    assert (now := frame(page)) == pytest.approx(200, abs=1)
    for key in ("ArrowRight", "ArrowRight", "ArrowLeft"):
        page.keyboard.press(key)
    page.focus("#slider")
    page.keyboard.press("ArrowRight")
    assert frame(page) == now + 2

    whole = np.ptp(shown(page, "y"))
    page.mouse.move(*place(page, 9))
    page.mouse.down()
    page.mouse.move(*place(page, 11), steps=3)
    page.mouse.up()
    page.wait_for_function(f"(([low, high]) => high - low)(plot.layout.yaxis.range) < {whole / 4}")
    assert shown(page, "x") == pytest.approx([9, 11], abs=0.1)
    page.click("#play")
    page.wait_for_function("slider.value > 230")
    page.click("#play")
    first, last = shown(page, "x")
    assert 10 < first <= (now := frame(page)) / RATE <= last and last - first == pytest.approx(2, abs=0.1)

    page.mouse.dblclick(*place(page, last - 0.1))
    page.wait_for_timeout(600)
    assert shown(page, "x") == pytest.approx([0, 39.95]) and frame(page) == now


def test_after_back_the_slider_agrees_with_the_image(page, folder):
    page.fill("#slider", "200")
    page.goto((folder / "report.png").as_uri())
    page.go_back()
    page.wait_for_timeout(100)
    before, now = image(page), int(page.input_value("#slider"))
    assert frame(page) == now
    page.fill("#slider", "7")
    page.fill("#slider", str(now))
    np.testing.assert_array_equal(image(page), before)


def test_on_a_phone_a_swipe_scrolls_and_a_tap_chooses(phone):
    assert phone.evaluate("document.documentElement.scrollWidth") == 390 and in_first_view(phone, "#figures")
    phone.locator("#waveform").scroll_into_view_if_needed()
    phone.touchscreen.tap(*place(phone, 30))
    phone.wait_for_function("slider.value != 0")
    assert frame(phone) == pytest.approx(600, abs=5)
    session = phone.context.new_cdp_session(phone)
    for plot in ("#waveform", "#tidal"):
        phone.locator(plot).scroll_into_view_if_needed()
        box, top = phone.locator(plot).bounding_box(), phone.evaluate("scrollY")
        for step, kind in enumerate(["touchStart", *["touchMove"] * 5]):
            point = {"x": 170 + 5 * step, "y": box["y"] + 170 - 20 * step}
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        phone.wait_for_function(f"scrollY > {top + 40}")
    assert shown(phone, "x") == pytest.approx([0, 39.95])
    phone.tap("#zoom-in")
    phone.wait_for_function("plot.layout.xaxis.range[0] > 15")


def test_frames_count_from_one_where_their_rate_is_unknown(browser, tmp_path):
    rest = np.zeros(30)
    changes_of(frames_of(rest, rest), None).save(tmp_path)
    for page in opened(browser, tmp_path):
        assert shown(page, "x") == [1, 30] and page.inner_text("#moment") == "frame 1"
        assert figures(page)["Breaths"] == "none found" and not page.is_visible("#period")
