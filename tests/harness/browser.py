"""Headless Chromium, on the console."""

import base64
import os
import shutil
from pathlib import Path

from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from .product import eventually


class Browser(webdriver.Chrome):
    def __init__(self, url, downloads):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in [
            "headless",
            "no-sandbox",
            "disable-dev-shm-usage",
            "disable-background-networking",
            "no-proxy-server",
        ]:
            options.add_argument(f"--{flag}")
        options.add_argument("--hide-scrollbars")
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        super().__init__(options, webdriver.ChromeService(shutil.which("chromedriver") or "chromedriver"))
        self.url, self.downloads = url, downloads

    def open(self, path=""):
        self.get(f"{self.url}/console{path}")

    def text(self):
        try:
            return self.execute_script("return document.readyState == 'complete' ? document.body.innerText : ''")
        except WebDriverException:  # The page was being replaced.
            return ""

    def shows(self, text, picture=None):
        eventually(lambda: text in self.text())
        assert not self.find_elements(By.ID, "injected")
        if picture:
            self.look(picture)

    def look(self, name):
        """No page may scroll sideways on a phone."""
        folder = os.environ.get("EFFACE_SCREENSHOTS")
        for width, scheme in [(375, "dark"), *([(375, "light"), (1200, "dark")] if folder else []), (1200, "light")]:
            self.execute_cdp_cmd(
                "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
            )
            self.execute_cdp_cmd(
                "Emulation.setDeviceMetricsOverride",
                {"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": False},
            )
            assert self.execute_script("return document.documentElement.scrollWidth") <= width, name
            if folder:
                picture = self.execute_cdp_cmd("Page.captureScreenshot", {"captureBeyondViewport": True})["data"]
                Path(folder, f"{name}-{width}-{scheme}.png").write_bytes(base64.b64decode(picture))

    def click(self, label):
        self.find_element(By.XPATH, f'//*[self::a or self::button][normalize-space() = "{label}"]').click()

    def fill(self, name, text):
        self.find_element(By.NAME, name).send_keys(text, Keys.ENTER)

    def tab_to(self, label):
        for _ in range(40):
            if label in (self.switch_to.active_element.text, self.switch_to.active_element.get_attribute("name")):
                return
            self.press(Keys.TAB)
        raise AssertionError(f"the keyboard cannot reach {label}")

    def press(self, *keys):
        ActionChains(self).send_keys(*keys).perform()

    def sign_in(self, token):
        self.open()
        self.fill("token", token)
        self.shows("Sign out")

    def find(self, text):
        self.open("/find")
        self.fill("value", text)
