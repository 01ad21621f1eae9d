"""The console in headless Chromium. With EFFACE_SCREENSHOTS=DIR, each page is saved wide and narrow, light and dark."""

import base64
import re

import pytest
import requests
from harness.browser import Browser
from harness.product import Installation, claims, eventually, resource, unique
from harness.services import SECRET, Hook, Issuer
from harness.shop import USERS, Shop
from harness.targets import Crm, declare, webhook, with_targets
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

MARKUP = '<img src=x id="injected">'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Installation(tmp_path_factory.mktemp("site"))
    site.issuer = Issuer()
    return site.start(*site.issuer.flags, "--allow-target-host", "127.0.0.1", "--verify-interval", "5s")


@pytest.fixture
def browser(site, tmp_path):
    with Browser(site.url, tmp_path) as browser:
        yield browser
        assert not [entry for entry in browser.get_log("browser") if "Content Security Policy" in entry["message"]]


def test_from_sign_in_to_a_certificate_that_prints_on_one_page(site, browser):
    browser.open()
    browser.fill("token", "wrong")
    browser.shows("This token is not known.", "sign-in")
    browser.sign_in("admin")
    browser.shows("No request is open.", "overview-empty")
    for link, text in [("Requests", "There are no requests."), ("Rules", "No hold is in force.")]:
        browser.click(link)
        browser.shows(text, f"{link.lower()}-empty")
    id = site.api.person(
        "NEWS", "PROFILE", "INVOICES", id="customer-1815", residency="EU", identifiers={"email": "ada@example.com"}
    )
    browser.find("nobody@example.com")
    browser.shows("Nobody is known by that", "find")
    browser.find("ADA@example.com")
    browser.shows("events are authentic", "person")
    assert "ada" not in browser.current_url.replace(site.api.ref(id), "") and id not in browser.current_url
    browser.click("Download")
    eventually((browser.downloads / "export.zip").exists)
    browser.click("Preview the erasure")
    browser.shows("Confirming would erase 2 records and keep 1.", "preview")
    assert f"Erase {id}?" in browser.text() and site.api.get(f"/subjects/{id}/records/news")
    browser.click("Erase this person")
    browser.shows("View the certificate", "request")
    browser.click("View the certificate")
    browser.shows("Tax law", "certificate")
    assert claims(browser.find_element(By.ID, "jws").get_attribute("textContent"))["erased"] == {
        "NEWS": 1,
        "PROFILE": 1,
    }
    assert len(re.findall(rb"/Type\s*/Page\b", base64.b64decode(browser.print_page()))) == 1
    outcomes = {event["event_type"] for event in site.api.pages(f"/subjects/{id}/audit-events")}
    assert {"INVENTORY_SUCCESS", "LIST_AUDIT_SUCCESS", "EXPORT_SUCCESS", "ERASURE_PREVIEWED"} <= outcomes
    browser.click("Sign out")
    browser.shows("Or paste a token")
    assert not [cookie for cookie in browser.get_cookies() if "session" in cookie["name"]]


def test_the_same_by_keyboard_alone_and_single_sign_on(site, browser):
    site.issuer.signs_in_as = {"sub": "dpo", "efface_permissions": "read erase", "groups": ["g" * 50] * 80}
    id = site.api.person("NEWS")
    browser.open()
    for label, typed, then in [
        ("Sign in with your account", "", "oidc:dpo in default"),
        ("Find a person", "", "Id, email address"),
        ("value", id, "What is held"),
        ("Preview the erasure", "", "Erase this person"),
        ("Erase this person", "", "View the certificate"),
        ("View the certificate", "", "The data was erased."),
    ]:
        browser.tab_to(label)
        browser.press(typed, Keys.ENTER)
        browser.shows(then)
    assert {(cookie["httpOnly"], cookie["sameSite"]) for cookie in browser.get_cookies()} == {(True, "Lax")}


def test_a_sign_in_that_was_started_elsewhere_is_refused(site, browser):
    site.issuer.signs_in_as = {"sub": "dpo", "nonce": "another"}
    browser.open("/sign-in/oidc")
    browser.shows("not for this sign-in")
    browser.open("/callback?code=theirs&state=theirs")
    browser.shows("was not started here")


def test_a_person_gets_their_data_and_has_it_erased(site, browser):
    browser.sign_in(site.issuer.token(sub=(id := site.api.person("NEWS"))))
    browser.shows("Get a copy", "me")
    browser.open("/find")
    browser.shows("Not allowed", "refused")
    browser.open()
    browser.click("Download")
    eventually((browser.downloads / "export.zip").exists)
    browser.find_element(By.NAME, "sure").click()
    browser.click("Erase my data")
    browser.shows("Certificate of erasure")
    assert site.api.refusal("GET", f"/subjects/{id}") == (404, "SUBJECT_NOT_FOUND")


def signed_in(site, token):
    session = requests.Session()
    session.trust_env = False

    def csrf(page):
        return re.search(r'name="csrf" value="(\w+)"', page.text)[1]

    form = {"token": token, "csrf": csrf(session.get(f"{site.url}/console"))}
    return session, csrf(session.post(f"{site.url}/console/sign-in", form))


def test_a_form_from_another_origin_is_refused(site):
    (session, csrf), (_, another) = signed_in(site, "admin"), signed_in(site, "admin")
    request = site.api.erase(id := site.api.person("NEWS"), confirm_deletion=False)
    url = f"{site.url}/console/requests/{request}"
    for proof, headers in [
        (csrf, {"Origin": "https://elsewhere.example"}),
        (csrf, {"Origin": "null"}),
        (csrf, {"Sec-Fetch-Site": "same-site"}),
        (another, {}),
        ("", {}),
    ]:
        assert session.post(url, {"confirm": "true", "csrf": proof}, headers=headers).status_code == 403
    assert requests.post(f"{site.url}/console/sign-in", {"token": "admin", "csrf": ""}, timeout=30).status_code == 403
    assert site.api.get(f"/subjects/{id}/records/news")
    headers = session.get(url).headers
    assert headers["Cache-Control"] == "no-store" and headers["Content-Security-Policy"].startswith(
        "default-src 'none'"
    )


def test_without_erase_the_action_is_neither_seen_nor_reached_and_another_scope_sees_nothing(site):
    (session, csrf), id = signed_in(site, "no-erase"), site.api.person("NEWS")
    person, request = f"{site.url}/console/people/{site.api.ref(id)}", site.api.erase(id, confirm_deletion=False)
    page = session.get(person).text
    assert id in page and "/preview" not in page and request not in page
    assert session.post(f"{person}/preview", {"mode": "Tombstone", "csrf": csrf}).status_code == 403
    assert session.post(f"{site.url}/console/requests/{request}", {"confirm": "true", "csrf": csrf}).status_code == 403
    stranger, theirs = signed_in(site, "other")
    assert stranger.get(person).status_code == 404
    assert stranger.post(f"{person}/export", {"format": "json", "csrf": theirs}).status_code == 404
    assert site.api.get(f"/subjects/{id}/records/news")


def test_the_console_is_off_unless_it_is_enabled(on_moto):
    assert on_moto.start().api.refusal("GET", "/console/sign-in") == (404, "NOT_FOUND")


def test_full_pages_put_trouble_first_and_show_markup_as_text(site, browser):
    api, hook = site.api, Hook()
    api.put(id := api.person("ORDERS", id=MARKUP + "x" * 80, identifiers={"nickname": MARKUP}), MARKUP, value=MARKUP)
    for days in ("1d", "7d"):
        api.erase(api.person("ORDERS"), grace_period=days)
    api.erase(unique("mistyped"))
    site.apply(
        "rules",
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "crm"}, "stringData": {"secret": SECRET}},
        resource("DataTarget", "crm", description=MARKUP, webhook={"url": hook.url, "secretRef": {"name": "crm"}}),
        resource("LegalHold", "dispute-17", subjectRef=api.ref(id), purposes=["ORDERS"], reason=MARKUP),
    )
    site.reason("datatargets", "crm", "Reachable")
    hook.script = lambda path, event: (503, {}, {})
    late = api.erase(api.person("NEWS"), received_at="2026-01-31T09:00:00Z", extension_reason=MARKUP)
    api.request_when(late, lambda request: request["targets"][0].get("message"))
    browser.sign_in("admin")
    browser.shows("The deadline passed on 30 April 2026.", "overview")
    assert [badge.text for badge in browser.find_elements(By.CLASS_NAME, "badge")] == [
        "Overdue",
        "Stalled",
        "Hidden",
        "Hidden",
    ]
    for name, path in [
        ("rules", "/rules"),
        ("request-late", f"/requests/{late}"),
        ("person-held", f"/people/{api.ref(id)}"),
    ]:
        browser.open(path)
        browser.shows(MARKUP, name)
    browser.open("/requests")
    browser.shows("Partly kept", "requests")
    browser.find(f'">{MARKUP}')
    browser.shows("cannot be told whether they are there")
    hook.script = lambda path, event: (200, {}, {"status": "done", "count": 0})
    browser.find(f'">{MARKUP}')
    browser.shows("Nobody is known")


def test_staff_decide_about_each_target_in_doubt_and_the_certificate_tells_them_apart(embedded, tmp_path):
    site, services = with_targets(embedded), {name: Crm("ada") for name in ("billing", "crm", "mail")}
    declare(site, *[webhook(name, service.url) for name, service in services.items()])
    for service in services.values():
        service.down = True
    request = site.api.erase(site.api.person("NEWS", id="ada"))
    site.api.request_when(request, lambda seen: seen["phase"] == "Tombstoned")
    site.api.person(id="ada", after_erasure=True)
    site.api.request_when(request, lambda seen: all(target.get("needs_confirmation") for target in seen["targets"]))
    for service in services.values():
        service.down = False
    with Browser(site.url, tmp_path) as browser:
        browser.sign_in("admin")
        for field, name, then in [
            ("attest", "billing", "as staff attest"),
            ("waive", "mail", "given up on"),
            ("confirm_target", "crm", "Erased."),
        ]:
            browser.open(f"/requests/{request}")
            browser.shows("A person has to look at", "request-in-doubt")
            button = browser.find_element(By.CSS_SELECTOR, f'button[name="{field}"][value="{name}"]')
            button.find_element(By.XPATH, "ancestor::details/summary").click()
            for note in button.find_elements(By.XPATH, 'ancestor::form//input[@name="note"]'):
                note.send_keys(MARKUP)
            button.click()
            browser.shows(then)
        site.api.certified(request)
        browser.open(f"/requests/{request}")
        browser.click("View the certificate")
        browser.shows("Certificate of partial erasure", "certificate-partial")
        assert MARKUP in browser.text() and "No record is kept" not in browser.text()
    assert [service.rows for service in services.values()] == [["ada"], [], ["ada"]]


def test_someone_who_is_only_in_a_database_is_found_exported_and_erased(embedded, postgres, tmp_path):
    shop, table = Shop(embedded, postgres), MARKUP.replace('"', '""')
    shop.run(f"""
        CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (7, 'ada@example.com');
        CREATE TABLE "{table}" (user_id int); INSERT INTO "{table}" VALUES (7), (7);
    """)
    shop.declare(USERS, {"name": MARKUP, "subjectColumn": "user_id"})
    with Browser(shop.site.url, tmp_path) as browser:
        browser.sign_in("admin")
        browser.find("ADA@example.com")
        browser.shows("Efface itself holds nothing.", "person-elsewhere")
        browser.click("Download")
        eventually((browser.downloads / "export.zip").exists)
        browser.click("Preview the erasure")
        browser.shows(f"{MARKUP}: 2 deleted", "preview-tables")
        assert shop.sql("SELECT id FROM users") == ["7"]
        browser.click("Erase this person")
        browser.shows("View the certificate")
        browser.click("View the certificate")
        browser.shows("users: 1 deleted", "certificate-tables")
    assert shop.sql("SELECT id FROM users") == []
