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
from .tools import need


class Browser(webdriver.Chrome):
    def __init__(self, url, downloads):
        need("browser")
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in [
            "headless",
            "no-sandbox",
            "disable-dev-shm-usage",
            "disable-background-networking",
            "no-proxy-server",
            "lang=en-US",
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
        try:
            eventually(lambda: text in self.text(), 45)
        except AssertionError:
            raise AssertionError(f"{text} is not in: {self.text()}") from None
        assert not self.find_elements(By.ID, "injected")
        if picture:
            self.look(picture)

    def look(self, name):
        """No page may scroll sideways on a phone, or have a serious fault of accessibility."""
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
            assert not self.serious_faults(), name
            if folder:
                picture = self.execute_cdp_cmd("Page.captureScreenshot", {"captureBeyondViewport": True})["data"]
                Path(folder, f"{name}-{width}-{scheme}.png").write_bytes(base64.b64decode(picture))

    def serious_faults(self):
        axe = Path(os.environ["EFFACE_TEST_AXE"]).read_text()
        found = self.execute_async_script(
            f"{axe}; axe.run({{preload: false}}).then(all => arguments[0](all.violations))"
        )
        serious = [fault for fault in found if fault["impact"] in ("serious", "critical")]
        return [(fault["id"], [node["html"] for node in fault["nodes"]]) for fault in serious]

    def click(self, label):
        self.find_element(By.XPATH, f'//*[self::a or self::button][normalize-space() = "{label}"]').click()

    def fill(self, name, text):
        self.find_element(By.NAME, name).send_keys(text, Keys.ENTER)

    def tab_to(self, label):
        """By a link's or a button's text, a field's name, or the value of a box to tick."""
        names = "const e = document.activeElement; return [e.innerText, e.name, e.type == 'checkbox' && e.value]"
        for _ in range(80):
            if label in self.execute_script(names):
                return
            self.press(Keys.TAB)
        raise AssertionError(f"the keyboard cannot reach {label}")

    def type(self, field, text):
        self.tab_to(field)
        self.press(text)

    def use(self, label, then, picture=None):
        """Follows a link, opens a section or presses a button, by keyboard."""
        self.tab_to(label)
        stays = self.switch_to.active_element.tag_name == "summary"
        self.execute_script("window.isLeft = true")
        self.press(Keys.ENTER)
        eventually(lambda: stays or self.text() and not self.execute_script("return window.isLeft"))
        self.shows(then, picture)

    def download(self, label, pattern):
        self.type(label, Keys.ENTER)
        return eventually(lambda: next(self.downloads.glob(pattern), None))

    def press(self, *keys):
        ActionChains(self).send_keys(*keys).perform()

    def sign_in(self, token):
        self.open()
        self.fill("token", token)
        self.shows("Sign out")

    def find(self, text):
        self.open("/find")
        self.fill("value", text)
