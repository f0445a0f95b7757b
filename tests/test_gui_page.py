"""The page in headless Chromium, and the guards of its server.

TORCHKOH_BROWSER names the browser, TORCHKOH_REQUIRE_BROWSER makes its absence a failure, and TORCHKOH_SCREENSHOTS names
a folder for a picture of each screen.
"""

import http.client
import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

import torchkoh as koh
from torchkoh.app.command_line import main
from torchkoh.app.gui.guard import MOST_UPLOAD_BYTES

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 180_000
MARKUP = "<img src=x onerror=alert(1)>"
DROPS = f"Height (m);Time (s);{MARKUP}\n" + "".join(
    f"{height};{(2 * height / 9.81) ** 0.5 + error:.4f};ball\n".replace(".", ",")
    for height, error in zip(range(5, 85, 5), np.random.default_rng(0).normal(0, 0.03, 16), strict=True)
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The address and the process. It must end cleanly, and leave no files."""
    home, work = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("work")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    with subprocess.Popen(
        [sys.executable, "-m", "torchkoh", "gui", "--no-browser"],
        cwd=home,
        env=environment | {"TMPDIR": str(work)},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process.stdout.readline().split()[-1], psutil.Process(process.pid)
        finally:
            process.terminate()
    assert process.returncode == 0
    assert not [*home.iterdir(), *work.glob("torchkoh-*")]


@pytest.fixture(scope="module")
def browser():
    if (path := shutil.which(os.environ.get("TORCHKOH_BROWSER", "chromium"))) is None:
        give_up = pytest.fail if os.environ.get("TORCHKOH_REQUIRE_BROWSER") else pytest.skip
        give_up("The page's tests need Chromium: put it on PATH, or name it in TORCHKOH_BROWSER.")
    expect.set_options(timeout=30_000)
    with sync_playwright() as driver, closing(driver.chromium.launch(executable_path=path, args=QUIET)) as own:
        yield own


@pytest.fixture
def page(browser, server):
    """The first step. Afterwards, the page must have raised no error and asked no other host for anything."""
    with closing(browser.new_page(viewport={"width": 1000, "height": 700})) as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(server[0])
        page.wait_for_function("window.did_handshake")
        press(page, "1. Data")
        expect(page.get_by_text("New here?")).to_be_visible()
        yield page
    assert not errors
    assert all(url.startswith((server[0], "data:", "blob:")) for url in requests)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def message(page, key):
    return page.locator(f'[data-key="{key}"]:visible')


def upload(page, name, content):
    upload_all(page, "Choose files", {name: content})


def upload_all(page, button, files):
    with page.expect_file_chooser() as chooser:
        press(page, button)
    chooser.value.set_files([{"name": name, "mimeType": "text/csv", "buffer": own} for name, own in files.items()])


def choose(page, menu, option):
    menu.click()
    page.get_by_role("option", name=option).click()
    expect(page.get_by_role("option")).to_have_count(0)


def download(page, what, folder):
    with page.expect_download() as event:
        press(page, f"Download the {what}")
    event.value.save_as(path := folder / event.value.suggested_filename)
    return path


def photograph(page, name):
    if folder := os.environ.get("TORCHKOH_SCREENSHOTS"):
        page.wait_for_timeout(1000)
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def test_a_bad_file_gives_a_message_beside_its_field(page):
    photograph(page, "start")
    upload(page, "ragged.csv", b"h,t\n1,2\n3,4,5,6\n7,8\n")
    expect(message(page, "experiments")).to_contain_text("ragged.csv, line 3")
    press(page, "Next")
    expect(message(page, "experiments")).to_contain_text("ragged.csv, line 3")
    photograph(page, "bad_file")


def test_from_a_semicolon_file_to_a_report_and_a_study_that_repeats_it(page, tmp_path):
    upload(page, "drops.csv", DROPS.encode())
    expect(page.get_by_text("drops.csv: 16 rows")).to_be_visible()
    expect(page.get_by_role("columnheader", name=MARKUP)).to_be_visible()
    page.get_by_label("Name in the model").first.fill("h")
    photograph(page, "data")
    press(page, "Next")

    page.get_by_label("Time =").fill("__import__('os')")
    press(page, "Next")
    expect(message(page, "model.formula.Time")).to_contain_text("cannot hold")
    expect(page.get_by_label("Time =")).to_have_value("__import__('os')")
    page.get_by_label("Time =").fill("sqrt(2 * h / g)")
    expect(page.get_by_text("Parameters to calibrate: g.")).to_be_visible()
    photograph(page, "model")
    press(page, "Next")

    page.get_by_label("Lowest").fill("7")
    page.get_by_label("Highest").fill("1")
    expect(message(page, "parameters.g")).to_be_visible()
    page.reload()
    page.wait_for_function("window.did_handshake")
    expect(page.get_by_label("Lowest")).to_have_value("7")
    page.get_by_label("Highest").fill("12")
    expect(page.get_by_text("95% of this prior lies between 7.125 and 11.88.")).to_be_visible()
    photograph(page, "priors")
    press(page, "Next")

    page.get_by_label("Seed").fill("1")
    photograph(page, "options")
    press(page, "Next")
    press(page, "Run the calibration")
    expect(page.locator("[data-verdict]")).to_contain_text("This result can be", timeout=PATIENCE)
    photograph(page, "result")
    assert "<img" in download(page, "report", tmp_path).read_text(encoding="utf-8")
    shown = koh.load(download(page, "result", tmp_path)).samples
    assert shown["g"].mean() == pytest.approx(9.81, abs=0.2)

    with zipfile.ZipFile(download(page, "study", tmp_path)) as archive:
        archive.extractall(tmp_path / "study")
    assert main(["run", str(tmp_path / "study"), "--quiet"]) == 0
    np.testing.assert_equal(koh.load(tmp_path / "study" / "study.out").samples, shown)


def test_stop_ends_the_run_and_shows_what_there_is(page, server):
    upload(page, "earlier.csv", DROPS.encode())
    expect(page.get_by_text("earlier.csv: 16 rows")).to_be_visible()
    press(page, "Falling ball (a formula)")
    press(page, "Load the example")
    expect(page.get_by_text("starter_drops.csv: 20 rows")).to_be_visible()
    press(page, "4. Options")
    page.get_by_label("Effective draws").fill("1000000")
    page.get_by_label("Method").click()
    page.get_by_role("option", name="NUTS").click()
    press(page, "Next")
    page.get_by_role("button", name="Run the calibration").or_(page.get_by_role("button", name="Run again")).click()
    expect(page.get_by_role("status")).to_contain_text("%", timeout=PATIENCE)
    photograph(page, "progress")
    press(page, "Stop")
    expect(page.locator("[data-verdict]")).to_contain_text("Stopped early", timeout=PATIENCE)
    photograph(page, "stopped")
    assert not [child for child in server[1].children() if "torchkoh.app.gui.worker" in child.cmdline()]


def decay(index, rate):
    """A tank's log, which starts on a day of its own and falls below the limit of detection."""
    hours = np.arange(0, 36, 3)
    values = 10 * np.exp(-rate * hours + np.random.default_rng(index).normal(0, 0.08, len(hours)))
    stamps = pd.Timestamp("2024-03-04 08:30") + pd.to_timedelta(170 * index + hours, "h")
    cells = ["ND<0.2" if value < 0.2 else f"{value:.3f}" for value in values]
    table = pd.DataFrame({"Time stamp": stamps, "Chlorine (mg/L)": cells, "Operator": "JS"})
    return table.to_csv(index=False).encode()


@pytest.mark.slow
def test_from_three_specimens_and_an_ode_to_a_report_and_a_prediction(page, tmp_path):
    press(page, "Falling ball (a formula)")
    page.wait_for_timeout(500)
    if page.get_by_role("button", name="Load the example").is_visible():
        press(page, "Load the example")
    expect(page.get_by_text("starter_drops.csv: 20 rows")).to_be_visible()
    upload_all(page, "Choose files", {"tank A.csv": decay(0, 0.14), "tank B.csv": decay(1, 0.17)})
    expect(page.get_by_text("tank A.csv, tank B.csv: 24 rows")).to_be_visible()
    upload_all(page, "Add files", {"tank C.csv": decay(2, 0.2)})
    expect(page.get_by_text("tank C.csv: 36 rows")).to_be_visible()
    expect(page.get_by_text("Not used, because it holds text")).to_be_visible()
    expect(page.get_by_text("are limits, and are used as such")).to_be_visible()
    page.get_by_label("Name in the model").nth(0).fill("t")
    page.get_by_label("Name in the model").nth(1).fill("c")
    photograph(page, "specimens_data")
    press(page, "Next")

    page.get_by_text("Rates of change (differential equations)").click()
    expect(page.get_by_text("t is in hours since the first measurement of each specimen")).to_be_visible()
    for label, text in (("State", "c"), ("Rate of change", "-k * c"), ("Initial value", "c0")):
        page.get_by_label(label, exact=True).fill(text)
    expect(page.get_by_text("Parameters to calibrate: k, c0.")).to_be_visible()
    photograph(page, "specimens_model")
    press(page, "Next")

    choose(page, page.get_by_label("Its value is").first, "In a range of magnitudes")
    for index, (low, high) in enumerate([("0.01", "1"), ("1", "30")]):
        page.get_by_label("Lowest").nth(index).fill(low)
        page.get_by_label("Highest").nth(index).fill(high)
    page.get_by_text("Differs between specimens").first.click()
    expect(page.get_by_text("They scatter about a common mean")).to_be_visible()
    photograph(page, "specimens_priors")
    press(page, "Next")

    page.get_by_text("Use the logarithm", exact=True).click()
    page.get_by_text("The model may be off").click()
    expect(page.get_by_label("The model is right where")).to_be_visible()
    photograph(page, "specimens_options")
    page.get_by_text("The model is right, once").click()
    page.get_by_label("Effective draws").fill("500")
    choose(page, page.get_by_label("Method"), "Automatic")
    press(page, "Next")
    page.get_by_role("button", name="Run the calibration").or_(page.get_by_role("button", name="Run again")).click()
    expect(page.get_by_role("status")).to_be_visible()
    expect(page.get_by_role("status")).to_be_hidden(timeout=PATIENCE)
    expect(page.locator("[data-verdict]")).to_contain_text("This result can be")

    page.get_by_label("At t (hours)").fill("5, 10")
    choose(page, page.get_by_label("For", exact=True), "tank_B")
    page.get_by_label("A limit (optional)").fill("3")
    press(page, "Predict")
    expect(page.get_by_role("columnheader", name="Chance above the limit")).to_be_visible(timeout=PATIENCE)
    photograph(page, "specimens_result")
    predicted = pd.read_csv(download(page, "predictions", tmp_path))
    assert predicted["mean"].tolist() == pytest.approx(10 * np.exp(-0.17 * np.array([5, 10])), rel=0.1)
    assert predicted.probability.tolist() == pytest.approx([1, 0], abs=0.001)
    assert "tank_C" in download(page, "report", tmp_path).read_text(encoding="utf-8")


def status(server, headers, method="GET", path="/"):
    with closing(http.client.HTTPConnection(urlsplit(server[0]).netloc, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        return connection.getresponse().status


def test_the_server_listens_on_loopback_and_refuses_strangers(server):
    address, process = server
    assert {own.laddr.ip for own in process.net_connections() if own.status == "LISTEN"} == {"127.0.0.1"}
    port = urlsplit(address).port
    websocket = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
    }
    socket_path = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket"
    assert status(server, {}) == status(server, {"Host": f"localhost:{port}"}) == 200
    assert status(server, websocket | {"Origin": address}, path=socket_path) == 101
    for foreign in (
        {"Host": f"other.invalid:{port}", "Origin": f"http://other.invalid:{port}"},
        {"Host": "other.invalid"},
        {"Origin": "http://other.invalid"},
        {"Origin": f"{address}0"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ):
        assert status(server, foreign) == status(server, foreign, "POST") == 403
        assert status(server, websocket | {"Origin": address} | foreign, path=socket_path) == 403
    assert status(server, websocket, path=socket_path) == 403
    assert status(server, {"Origin": address, "Content-Length": str(2 * MOST_UPLOAD_BYTES)}, "POST") == 413
    assert status(server, {"Origin": address, "Transfer-Encoding": "chunked"}, "POST") == 411
