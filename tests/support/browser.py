"""Headless Chromium, driven through the chromedriver on PATH. Nothing is downloaded."""

import contextlib
import os

from selenium import webdriver

from tests.support.programs import eventually, require

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
)


@contextlib.contextmanager
def chromium(profile, *flags):
    options = webdriver.ChromeOptions()
    options.binary_location = require("chromium")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []  # it won't start otherwise
    for flag in (*_FLAGS, *as_root, *flags, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(require("chromedriver"))) as driver:
        yield Tab(driver)


class Tab:
    """Each reading is one script, since the page may replace an element between two calls."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, url, width=1280, height=900, scheme="light"):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        media = {"prefers-color-scheme": scheme, "prefers-reduced-motion": "reduce"}
        features = [{"name": name, "value": value} for name, value in media.items()]
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
        self.driver.get(url)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def texts(self, selector):
        """The text of each match that is displayed."""
        script = "return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"
        return self.run(f"{script}.map(e => e.textContent)", selector)

    def text(self, selector):
        return " ".join(self.texts(selector))

    def wait_for(self, selector, text=""):
        eventually(lambda: any(text in found for found in self.texts(selector)), interval=0.05)

    def click(self, selector):
        self.driver.find_element("css selector", selector).click()

    def click_on(self, label, within="body"):
        """The first link or button on show whose text begins so."""
        script = """const all = [...document.querySelectorAll(`${arguments[1]} :is(a, button)`)];
            return all.find(e => e.checkVisibility() && e.textContent.startsWith(arguments[0]))"""
        eventually(lambda: self.run(script, label, within), interval=0.05).click()

    def type(self, selector, text):
        self.driver.find_element("css selector", selector).send_keys(text)

    def errors(self):
        """What the console has shown since the last call, other than failed requests."""
        entries = self.driver.get_log("browser")
        return [e["message"] for e in entries if e["level"] == "SEVERE" and e["source"] != "network"]
