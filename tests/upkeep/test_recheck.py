"""Staying erased: the check before an import, `efface recheck`, and the controller's own rechecks."""

import contextlib
import json
import sqlite3
import threading

import pytest
from harness.browser import Browser
from harness.product import claims, condition, eventually
from harness.services import Hook
from harness.shop import USERS, Shop, counts, name_of
from harness.targets import declare, webhook

ADA, BOB, GUEST = "ada@example.com", "bob@example.com", "guest@example.com"
TABLES = [
    USERS,
    {"name": "letters", "identifierColumns": {"email": "email"}},
    {"name": "reviews", "subjectColumn": "user_id", "columns": {"author": "Erased"}},
    {"name": "invoices", "subjectColumn": "user_id", "purpose": "INVOICES", "timeColumn": "at"},
]


@pytest.fixture
def shop(embedded, database):
    shop = Shop(embedded, database, "--sweep-interval", "200ms", "--metrics-listen", "127.0.0.1:0")
    shop.run(f"""
        CREATE TABLE users (id int PRIMARY KEY, email text);
        CREATE TABLE letters (id int PRIMARY KEY, email text);
        CREATE TABLE reviews (id int PRIMARY KEY, user_id int, author text);
        CREATE TABLE invoices (id int PRIMARY KEY, user_id int, at date);
        INSERT INTO users VALUES (1, '{ADA}'), (2, '{BOB}');
        INSERT INTO letters VALUES (918273, 'Ada@Example.com'), (2, '{BOB}'), (3, '{GUEST}');
        INSERT INTO reviews VALUES (1, 1, 'Ada'), (2, 2, 'Bob');
    """)
    shop.declare(*TABLES)
    return shop


def findings(shop, status):
    flags = ["--manifests", shop.site.manifests, "--allow-target-host", "127.0.0.1", "--output", "json"]
    report = json.loads(shop.site.efface("recheck", *flags, status=status).stdout)
    return {finding["request_id"]: finding["rows"] for finding in report["findings"]}


def still_erased(shop, reason):
    def says(status):
        return condition(status, "StillErased").get("reason") == reason

    return shop.site.status_when("datatargets", "shop", says)


@contextlib.contextmanager
def page_of_findings(shop, folder, days):
    """Once the recheck that is due by then has found someone."""
    shop.site.restart_in(days)
    still_erased(shop, "PeopleAreBack")
    with Browser(shop.site.url, folder) as browser:
        browser.sign_in("admin")
        browser.open("/findings")
        yield browser


def test_a_restored_dump_gives_the_metric_a_finding_and_a_second_certificate(shop, tmp_path):
    restore, site = shop.database.backup(), shop.site
    first = shop.erase(ADA)
    site.restart_in(days=2)
    still_erased(shop, "NobodyIsBack")
    assert (site.metric("erased_people_back"), findings(shop, 0)) == (0, {})

    restore()
    restored = shop.database.dump()
    assert findings(shop, 1) == {first["id"]: {"users": 1, "letters": 1, "reviews": 1}}
    site.restart_in(days=4)
    assert still_erased(shop, "PeopleAreBack")["peopleBack"] == 1
    eventually(lambda: site.metric("erased_people_back") == 1)
    with sqlite3.connect(f"file:{site.data / 'store.db'}?mode=ro", uri=True) as store:
        stored = "\n".join(store.iterdump()).lower()
    assert "finding" in stored and not [name for name in (ADA, "918273") if name in stored + site.process.log]

    with Browser(site.url, tmp_path) as browser:
        browser.sign_in("admin")
        browser.use("Rechecks", "letters", "findings")
        browser.use("Preview a new erasure", "Preview")
        second = browser.current_url.rsplit("/", 1)[1]
    assert shop.database.dump() == restored
    shop.api.request_when(second, lambda request: condition(request, "Reconciling").get("status") != "True")
    shop.api.ok("POST", f"/data-requests/{second}/confirm")
    certificate = claims(shop.settled(second)["evidence"]["certificate"])
    assert certificate["request_id"] != first["id"] and certificate["outcome"] == "Erased"
    assert counts(certificate["targets"][0]) == {"users": (1, 0, 0), "letters": (1, 0, 0), "reviews": (0, 1, 0)}
    assert (shop.sql("SELECT email FROM users"), shop.sql("SELECT id FROM letters ORDER BY id")) == ([BOB], ["2", "3"])
    still_erased(shop, "NobodyIsBack")
    eventually(lambda: site.metric("erased_people_back") == 0)


def test_a_target_whose_check_is_under_way_when_someone_is_found_is_checked_again(shop):
    """Its status would otherwise stay as it was for minutes. The webhook is a target whose check can be held up."""
    restore, site, hook, may_answer = shop.database.backup(), shop.site, Hook(), threading.Event()
    shop.erase(ADA)
    declare(site, webhook("crm", hook.url))
    site.process.stop()
    hook.calls.clear()
    hook.script = lambda *_: may_answer.wait() and None
    site.start(*site.flags, "--recheck-interval", "1s")
    eventually(lambda: hook.got("ping"))
    restore()
    still_erased(shop, "PeopleAreBack")
    pings = len(hook.got("ping"))
    may_answer.set()
    eventually(lambda: len(hook.got("ping")) > pings)


def test_what_was_retained_or_masked_and_who_has_signed_up_again_is_no_finding(shop):
    shop.run("INSERT INTO invoices VALUES (1, 1, current_date)")
    restore = shop.database.backup()
    ada, bob, guest = [shop.erase(person)["id"] for person in (ADA, 2, GUEST)]
    assert shop.sql("SELECT user_id FROM invoices") == ["1"] and findings(shop, 0) == {}

    restore()
    assert set(findings(shop, 1)) == {ada, bob, guest} and "invoices" not in findings(shop, 1)[ada]
    shop.api.person(id="2", identifiers={"email": BOB}, after_erasure=True)
    assert set(findings(shop, 1)) == {ada, guest}


def test_a_finding_stays_while_the_new_request_has_erased_nothing(shop):
    restore = shop.database.backup()
    first = shop.erase(ADA)["id"]
    shop.api.person(id="9", identifiers={"email": ADA}, after_erasure=True)
    restore()
    assert set(findings(shop, 1)) == {first}
    second = shop.erase(1)
    assert condition(second, "Stalled")["reason"] == "ConfirmationNeeded"
    assert shop.sql("SELECT id FROM users ORDER BY id") == ["1", "2"] and set(findings(shop, 1)) == {first}


def test_someone_whose_erasure_left_the_target_out_is_not_said_to_be_gone_from_it(shop):
    shop.erase(shop.api.person("NEWS", id="1"), waive_targets=["shop"])
    flags = ["--manifests", shop.site.manifests, "--allow-target-host", "127.0.0.1"]
    assert "nobody's last erasure has included it" in shop.site.efface("recheck", *flags).stdout


def test_a_database_that_cannot_be_read_is_never_called_clean(shop):
    shop.erase(ADA)
    shop.run("DROP TABLE letters")
    flags = ["--manifests", shop.site.manifests, "--allow-target-host", "127.0.0.1"]
    said = shop.site.efface("recheck", *flags, status=1).stdout
    assert "NOT checked" in said and "letters" in said and "Nobody" not in said
    shop.site.restart_in(days=2)
    still_erased(shop, "RecheckFailed")
    eventually(lambda: shop.site.metric("retention_failing") == 1)


def test_an_import_can_ask_who_was_erased(shop):
    shop.api.person("NEWS", id="cy", identifiers={"email": "cy@example.com"})
    shop.api.person("NEWS", id="di")
    for person in (ADA, GUEST, "cy"):
        shop.erase(person)
    shop.ask("di", grace_period="7d")

    def erased(*people, api=shop.api):
        answers = api.ok("POST", "/erasure-checks", {"identifiers": [name_of(person) for person in people]})["items"]
        return [answer["erased"] for answer in answers]

    assert erased(" ADA@example.com", 1, GUEST, "cy", "cy@example.com") == [True] * 5
    assert erased(BOB, 2, "di", "nobody@example.com") == [False] * 4
    assert erased(ADA, "cy", api=shop.site.using("other")) == [False, False]
    shop.api.person(id="new", identifiers={"email": "cy@example.com"}, after_erasure=True)
    assert erased("cy", "cy@example.com") == [True, False]
    shop.api.ok("PATCH", "/subjects/new", {"identifiers": {"email": "moved@example.com"}})
    assert erased("cy@example.com") == [False]
    too_many = {"identifiers": [name_of(ADA)] * 1001}
    assert shop.api.refusal("POST", "/erasure-checks", too_many) == (400, "VALIDATION_FAILED")


def test_a_reused_id_is_called_doubtful_and_tables_without_names_are_called_unread(shop):
    shop.run("CREATE TABLE votes (id int PRIMARY KEY, review_id int REFERENCES reviews (id))")
    shop.declare(*TABLES, {"name": "votes", "through": {"table": "reviews"}})
    ada, bob = [shop.erase(person)["id"] for person in (ADA, BOB)]
    shop.run(f"INSERT INTO users VALUES (1, 'newcomer@example.com'), (2, '{BOB}')")
    flags = ["--manifests", shop.site.manifests, "--allow-target-host", "127.0.0.1", "--output", "json"]
    report = json.loads(shop.site.efface("recheck", *flags, status=1).stdout)
    assert {one["request_id"]: one["may_be_another"] for one in report["findings"]} == {ada: True, bob: False}
    assert report["targets"][0]["unread"] == ["votes"]


def test_the_preview_for_a_reused_id_has_the_doubt_too(shop, tmp_path):
    shop.erase(ADA)
    shop.run("INSERT INTO users VALUES (1, 'newcomer@example.com')")
    with page_of_findings(shop, tmp_path, days=2) as browser:
        browser.use("Preview a new erasure", "Erase this person")
        assert "may have been given to someone else" in browser.text()


def test_an_import_is_told_of_a_uuid_in_any_usual_spelling(embedded):
    api, id = embedded.start().api, "B0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"
    api.certified(api.erase(api.person("NEWS", id=id)))
    names = [name_of(spelling) for spelling in (id, id.lower(), id.lower().replace("-", ""))]
    assert all(one["erased"] for one in api.ok("POST", "/erasure-checks", {"identifiers": names})["items"])


def give_nias_phone_to_otto(shop):
    """Nia is erased. Otto then signs up in the database alone, with her old number. Gives the id of her request."""
    shop.run("""
        ALTER TABLE users ADD phone varchar(20);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id));
        INSERT INTO users VALUES (3, 'nia@example.com', '+447700900123');
    """)
    users = USERS | {"identifierColumns": {"email": "email", "phone": "phone"}}
    shop.declare(users, *TABLES[1:], {"name": "orders", "subjectColumn": "user_id"})
    request = shop.erase("nia@example.com")["id"]
    shop.run("INSERT INTO users VALUES (7, 'otto@example.com', '+447700900123'); INSERT INTO orders VALUES (1, 7)")
    return request


def test_a_newcomer_who_has_only_an_erased_persons_phone_is_no_finding(shop):
    give_nias_phone_to_otto(shop)
    assert findings(shop, None) == {}


def test_the_erasure_of_someone_who_is_back_spares_the_newcomer_who_has_their_phone(shop, tmp_path):
    give_nias_phone_to_otto(shop)
    without_nia = shop.database.dump()
    shop.run("INSERT INTO letters VALUES (4, 'nia@example.com')")
    with page_of_findings(shop, tmp_path, days=2) as browser:
        browser.use("Preview a new erasure", "Erase this person")
        second = browser.current_url.rsplit("/", 1)[1]
    shop.api.ok("POST", f"/data-requests/{second}/confirm")
    shop.settled(second)
    assert shop.database.dump() == without_nia


def test_a_finding_that_is_dismissed_stays_away_and_hides_no_other(shop, tmp_path):
    def listed(browser):
        browser.open("/findings")
        return [request for request in (ada, bob) if request[-6:] in browser.text()]

    ada, bob = [shop.erase(person)["id"] for person in (ADA, BOB)]
    shop.run("INSERT INTO users VALUES (1, 'newcomer@example.com')")
    before = shop.database.dump()
    with page_of_findings(shop, tmp_path, days=2) as browser:
        assert listed(browser) == [ada]
        browser.use("Dismiss", "Rechecks")
        assert (listed(browser), shop.database.dump()) == ([], before)
    still_erased(shop, "NobodyIsBack")

    shop.run(f"INSERT INTO users VALUES (2, '{BOB}')")
    with page_of_findings(shop, tmp_path, days=4) as browser:
        assert (listed(browser), still_erased(shop, "PeopleAreBack")["peopleBack"]) == ([bob], 1)
