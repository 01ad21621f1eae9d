"""A privacy officer's week in the console, by keyboard alone. Every page is held against axe-core."""

import base64
import csv
import datetime
import io
import re

import pytest
from harness.browser import Browser
from harness.product import efface, eventually, resource
from harness.targets import Crm, declare, webhook, with_targets

MARKUP = '=1+1<img src=x id="injected">'


@pytest.fixture
def site(embedded):
    site = with_targets(embedded, "--organisation", "Example Shop Ltd", "--privacy-contact", "privacy@shop.example")
    site.crm = Crm("ada", "bob")
    declare(site, webhook("crm", site.crm.url, description="Our customer service system"))
    for id in ("ada", "bob", "cy"):
        site.api.person("NEWS", "PROFILE", id=id, identifiers={"email": f"{id}@example.com"})
    return site


@pytest.fixture
def browser(site, tmp_path):
    (downloads := tmp_path / "downloads").mkdir()
    with Browser(site.url, downloads) as browser:
        browser.sign_in("admin")
        yield browser
        assert not [entry for entry in browser.get_log("browser") if "Content Security Policy" in entry["message"]]


def days_ago(days):
    return datetime.datetime.now(datetime.UTC).date() - datetime.timedelta(days)


def pages_printed(browser):
    return len(re.findall(rb"/Type\s*/Page\b", base64.b64decode(browser.print_page())))


def upload(browser, path, then, picture=None):
    browser.use("Requests", "Ticket, id")
    browser.use("Upload a log", "Choose a list", "upload")
    # Enter opens the system's own dialogue, which a headless browser lacks.
    browser.tab_to("file")
    browser.switch_to.active_element.send_keys(str(path))
    browser.use("Read the file", then, picture)


def test_the_week(site, browser, tmp_path):
    # Monday: the log. Erasures get a grace period, as a claim may yet come in.
    (log := tmp_path / "log.csv").write_text(
        "Ticket;Email;Type;Status;Received\n"
        f"T-1;ada@example.com;Erasure;Open;{days_ago(20):%d.%m.%Y}\n"
        f"T-2;bob@example.com;Access;Open;{days_ago(26):%d.%m.%Y}\n"
        f"T-3;cy@example.com;Erasure;Denied;{days_ago(40):%d.%m.%Y}\n"
        f"{MARKUP};cy@example.com;{MARKUP};Open;\n"
    )
    upload(browser, log, "This starts 1 erasure and enters 1 access request", "list-plan")
    assert MARKUP in browser.text() and not site.api.pages("/data-requests")
    browser.type("grace", "For a day")
    browser.use("Carry it out", "1 accepted, 1 entered, 1 skipped, 1 unclear", "list-result")
    outcomes = list(
        csv.DictReader(io.StringIO(browser.download("Download the outcomes", "outcomes.csv").read_text("utf-8-sig")))
    )
    assert [(row["reference"], row["result"]) for row in outcomes] == [
        ("T-1", "accepted"),
        ("T-2", "entered"),
        ("T-3", "skipped"),
        ("'" + MARKUP, "unclear"),
    ]
    erasure = outcomes[0]["request"]

    # Tuesday: the access request.
    browser.use("Today", "Needs you", "today")
    browser.use("Access T-2", "Access request of bob", "access")
    browser.download("Download", "export.zip")
    browser.use("load this page again", "It was downloaded on", "access-answered")
    browser.use("Letter: done", "it comes with this letter", "letter-access")

    # Wednesday: a claim, and so a hold and an extension.
    browser.use("Holds", "No hold is in force.")
    browser.use("Place a hold", "Whose data", "hold-form")
    browser.type("name", "claim-17")
    browser.type("value", "ada@example.com")
    browser.type("PROFILE", " ")
    browser.type("reason", MARKUP)
    browser.use("See what it covers", "Erasures that it may hold up", "hold-preview")
    assert not site.api.get("/holds")["items"]
    assert re.search(r"PROFILE\s+1\s+0", browser.text()) and "NEWS" not in browser.text()
    browser.use("Place the hold", "by key:admin", "holds")
    browser.use("Today", "Under way")
    browser.use("Erasure T-1", "The erasure can be cancelled", "request-in-grace")
    browser.use("Extend the deadline by two months", "The letter tells it")
    browser.type("extension_reason", MARKUP)
    browser.use("Extend", f"extended: {MARKUP}")
    browser.use("Letter: deadline extended", f"The reason is: {MARKUP}.", "letter-extended")

    # Thursday: the grace period has ended, and the interim letter goes out.
    site.api.ok("PATCH", f"/data-requests/{erasure}", {"grace_period": "1s"})
    site.api.request_when(erasure, lambda request: request["phase"] == "Retained" and request["evidence"])
    browser.use("Back to the request", "View the certificate")
    browser.use("Letter: answered in part", "it is needed for a legal matter", "letter-interim")
    assert pages_printed(browser) == 1 and MARKUP not in browser.text()
    letter = browser.download("Download as plain text", "letter-interim.txt").read_text()
    for part in (
        "Example Shop Ltd",
        "privacy@shop.example",
        "NEWS (1 record)",
        "Our customer service system",
        "complain",
    ):
        assert part in letter
    assert site.crm.rows == ["ada", "bob"]

    # Friday: the claim is settled.
    browser.use("Holds", "claim-17")
    browser.use("Release claim-17", "What becomes of the records", "hold-release")
    assert re.search(r"PROFILE\s+1\s+0\s+0\s+0", browser.text()) and "Erasure T-1" in browser.text()
    browser.use("Release the hold", "Released on", "holds-ended")
    site.api.request_when(erasure, lambda request: request["phase"] == "Completed")
    assert site.crm.rows == ["bob"] and site.api.get("/subjects/cy/records/news")

    browser.use("Requests", "Erasure T-1", "register")
    assert len(browser.download("Download as CSV", "register.csv").read_text().splitlines()) == 3
    browser.type("value", "ADA@example.com")
    browser.use("Search", "Found for ADA@example.com", "search")
    assert "Answered on time" in browser.text() and "T-2" not in browser.text() and "example" not in browser.current_url
    browser.use("Erasure T-1", "Letter: done", "request-done")
    browser.use("Letter: done", "The data was erased.", "letter-done")
    assert pages_printed(browser) == 1
    browser.use("Today", "No request is open.", "today-done")
    assert len(browser.find_elements("css selector", "rect.good")) in (1, 2)
    browser.use("Evidence", "What it cannot prove", "evidence")
    browser.type("from", f"0101{days_ago(60):%Y}")
    browser.download("Download the bundle", "evidence-*.zip")
    (bundle,) = browser.downloads.glob("evidence-*.zip")
    assert re.search(r"Requests\s+2\s+Certificates\s+2", efface("evidence", "verify", bundle).stdout)


def test_the_console_asks_about_what_is_unclear_in_a_log(site, browser, tmp_path):
    (log := tmp_path / "log.csv").write_text("Kontakt,Art,Date\nada@example.com,Access,02/10/2026\n")
    upload(browser, log, "The column Art may hold a type or a status", "list-question")
    assert "Carry it out" not in browser.text()
    browser.type("column-2", "the type")
    browser.use("Read it again", "can be read in two ways")
    browser.type("date_order", "2 October")
    browser.use("Read it again", "It counts as received on 2 October 2026")
    browser.use("Carry it out", "1 entered")
    browser.use("Today", "Overdue")
    assert site.api.get("/subjects/ada/records/news")
    log.write_text("email\n" + "".join(f"{number}@example.com,\n" for number in range(400_000)))
    upload(browser, log, "over 2 MiB")


def test_a_choice_that_is_changed_after_the_plan_was_shown_carries_nothing_out(site, browser, tmp_path):
    (log := tmp_path / "people.csv").write_text("email\nada@example.com\nbob@example.com\n")
    upload(browser, log, "No column says what each person has asked for")
    browser.type("every_row", "erasure")
    browser.use("Read it again", "This starts 2 erasures and enters 0 access requests")
    browser.type("every_row", "a copy")
    browser.use("Carry it out", "people.csv")
    assert site.api.pages("/data-requests") == []
    browser.shows("Nothing was done", "list-changed")
    assert "This starts 0 erasures and enters 2 access requests" in browser.text()
    browser.use("Carry it out", "2 entered")
    assert [request["type"] for request in site.api.pages("/data-requests")] == ["export", "export"]


def test_a_row_that_was_shown_as_held_back_is_not_erased_unseen(site, browser, tmp_path):
    bob = {"type": "subject_id", "value": "bob"}
    copy = site.api.ok("POST", "/data-requests/export", {"subject_identifier": bob, "reference": "T-1"})["id"]
    (log := tmp_path / "log.csv").write_text("email,type\nada@example.com,erasure\nbob@example.com,erasure\n")
    upload(browser, log, "This starts 1 erasure")
    site.api.ok("POST", f"/data-requests/{copy}/close", {"note": "Sent by post"})
    browser.type("grace", "For a day")
    browser.use("Carry it out", "log.csv")
    assert site.api.pages("/data-requests?type=delete") == []
    assert "This starts 2 erasures" in browser.text()
    browser.use("Carry it out", "2 accepted")
    assert all(request["cancellable_until"] for request in site.api.pages("/data-requests?type=delete"))


def test_a_stalled_request_says_what_to_do_beside_its_button_and_a_restriction_says_who_placed_it(site, browser):
    browser.use("Enter a request", "They ask for", "new-request")
    for field, text in [("type", "erasure"), ("value", "nobody@example.com"), ("reference", MARKUP)]:
        browser.type(field, text)
    browser.use("Go on", "What to do", "request-stalled")
    browser.use("Certify that nothing is held", "Letter: done")
    browser.use("Letter: done", f"Our reference: {MARKUP}")

    browser.use("Find a person", "Id, email address")
    browser.type("value", "cy")
    browser.use("Find", "Holds and restrictions")
    browser.use("Restrict the use of their data", "Webhook stores are told")
    browser.type("reason", MARKUP)
    browser.use("Restrict", "Restricted by key:admin", "person-restricted")
    assert site.api.refusal("GET", "/subjects/cy/records/news") == (423, "SUBJECT_BLOCKED")
    browser.use("Lift the restriction", "Restrict the use of their data")
    assert site.api.get("/subjects/cy/records/news")

    site.apply("hold", resource("LegalHold", "from-git", subjectId="cy"))
    eventually(lambda: site.api.get("/holds")["items"])
    browser.use("Holds", "In Git, and released there")
    assert "Release from-git" not in browser.text()
    for token in ("no-hold", "news"):
        assert site.using(token).refusal("POST", "/holds", {"name": "a", "purposes": ["NEWS"], "reason": "x"}) == (
            403,
            "FORBIDDEN",
        )


def test_the_letter_of_a_large_erasure_still_prints_on_one_page(site, browser):
    def policy(number):
        terms = {"description": f"What you told us about matter number {number}", "retentionDays": 0}
        basis = {"period": f"{number + 1}y", "legalBasis": f"Section {number} of the law on books and accounts"}
        kept = {"minimumRetention": basis} if number < 6 else {}
        return resource("RetentionPolicy", f"p{number}", purpose=f"P{number}", **terms, **kept)

    site.apply("many", *map(policy, range(30)))
    eventually(lambda: len(site.api.get("/policies")["items"]) == 34)
    for number in range(30):
        site.api.put("ada", f"key-{number}", f"P{number}")
    request = site.api.certified(site.api.erase("ada"))["id"]
    browser.open(f"/requests/{request}/letters/interim")
    browser.shows("and 18 more", "letter-large")
    assert all(f"Section {number} of" in browser.text() for number in range(6)) and pages_printed(browser) == 1
