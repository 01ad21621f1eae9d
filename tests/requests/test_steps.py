"""Manual steps: the owner's mail, the console's pages, and what is claimed of them."""

import re

from harness.browser import Browser
from harness.helpdesk import Helpdesk
from harness.product import claims, eventually, resource
from harness.services import Mailbox
from harness.shop import USERS, Desk, Shop, sealed_names
from harness.targets import outcomes

ADA, PUBLIC = "ada@example.com", "https://efface.example.com"
INSTRUCTIONS = 'Shred their file.\nIt is in <b id="injected">room 4</b>.'
ARCHIVE = resource("DataTarget", "archive", manual={"instructions": INSTRUCTIONS, "owner": "records@example.com"})


def mail(mailbox, number):
    """The recipients, the subject and the text of the one with this number, from 1."""
    eventually(lambda: len(mailbox.letters) >= number)
    recipients, letter = mailbox.letters[number - 1]
    (text,) = [part.get_payload(decode=True).decode() for part in letter.walk() if not part.is_multipart()]
    return recipients, " ".join(letter["Subject"].split()), text


def test_a_request_with_a_database_a_service_and_a_step_is_completed_in_a_browser(embedded, postgres, tmp_path):
    mailbox, service = Mailbox(), Helpdesk(ADA, "nada@example.com", ADA)
    shop = Shop(embedded, postgres, *mailbox.flags, "--public-url", "http://efface.example.com")
    shop.run(f"CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (7, '{ADA}'), (8, 'b@x')")
    shop.declare(USERS)
    shop.apply(service.target())
    shop.apply(ARCHIVE)
    notes = {item["name"]: item.get("note") for item in shop.export(ADA).json()["other_stores"]}
    assert notes["archive"].startswith("Not searched") and notes["shop"] is notes["helpdesk"] is None

    with Browser(shop.site.url, tmp_path) as browser:
        browser.sign_in("admin")
        browser.find(ADA)
        browser.shows("Preview the erasure")
        browser.use("Preview the erasure", "Erase this person")
        assert "Not searched: it is a manual step" in browser.text() and not mailbox.letters
        browser.use("Erase this person", "Do the step archive")
        request = browser.current_url.rsplit("/", 1)[1]
        shop.api.request_when(request, lambda seen: list(outcomes(seen).values()).count("Erased") == 2)
        browser.open()
        browser.use("Steps", "records@example.com", "steps")
        browser.use("Sign out", "Sign in")

        recipients, _, text = mail(mailbox, 1)
        assert recipients == ["records@example.com"] and "room 4" in text and "ada" not in text.split("http")[0]
        browser.open(re.search(r"http://efface.example.com/console(\S+)", text)[1])
        browser.fill("token", "admin")
        browser.shows("Whose data", "step")
        assert re.search(rf"id\s+7\s+email\s+{ADA}", browser.text()) and INSTRUCTIONS in browser.text()
        assert shop.api.get(f"/data-requests/{request}")["evidence"] is None
        browser.fill("note", f"Shredded the file of {ADA}")
        browser.shows("View the certificate")
        browser.use("View the certificate", "Checked by Efface itself: helpdesk, shop.", "certificate-with-a-step")
        assert "Attested by staff, and not checked by Efface: archive." in browser.text()
        browser.open("/steps")
        browser.shows("No step is open.")
        browser.open(f"/steps/{request}/archive")
        browser.shows("This step has been attested")
        assert ADA not in browser.text()

    certificate = claims(shop.api.certified(request)["evidence"]["certificate"])
    assert [(one["name"], one["state"], one["erased"], one.get("message")) for one in certificate["targets"]] == [
        ("archive", "Attested", 0, "Shredded the file of [removed]"),
        ("helpdesk", "Erased", 2, None),
        ("shop", "Erased", 1, None),
    ]
    assert (shop.sql("SELECT id FROM users"), service.emails()) == (["8"], ["nada@example.com"])
    events = [(event["event_type"], event["actor"]) for event in shop.api.pages("/subjects/7/audit-events")]
    assert {("STEP_VIEWED", "key:admin"), ("TARGETS_ATTESTED", "key:admin")} <= set(events)
    assert sealed_names(shop.site) == 0 and len(mailbox.letters) == 1


def test_the_owner_is_told_after_the_grace_period_and_reminded_once_before_the_deadline(embedded):
    mailbox = Mailbox()
    desk = Desk(embedded, *mailbox.flags, "--public-url", PUBLIC)
    desk.apply(ARCHIVE)
    request, mailbox.refusals_left = desk.ask(desk.api.person(id="ada"), grace_period="2d"), 1
    assert not any(outcomes(desk.api.get(f"/data-requests/{request}"), "is_open_step").values())
    desk.site.restart_in(3)
    _, subject, text = mail(mailbox, 1)
    assert subject.startswith("A person's data") and f"{PUBLIC}/console/steps/{request}/archive" in text

    # Another request's mail shows that the jobs have had their turn.
    for days, subjects in [(15, ["A"]), (26, ["A", "Reminder:"]), (27, ["A"])]:
        before = len(mailbox.letters)
        desk.site.restart_in(days)
        desk.ask(desk.api.person())
        told = [mail(mailbox, before + number + 1) for number in range(len(subjects))]
        assert sorted(subject.split()[0] for _, subject, _ in told) == subjects
        assert [request in text for _, subject, text in told] == [subject[0] == "R" for _, subject, _ in told]
    assert len(mailbox.letters) == 5


def test_a_hold_or_a_newcomer_closes_a_step_and_its_owner_is_told(embedded, tmp_path):
    mailbox = Mailbox()
    desk = Desk(embedded, *mailbox.flags)
    assert "--public-url" in desk.apply(ARCHIVE)["warnings"][0]
    request = desk.ask(desk.api.person(id="ada", identifiers={"email": ADA}))
    mail(mailbox, 1)
    with Browser(desk.site.url, tmp_path) as browser:
        browser.sign_in("no-erase")
        browser.open(f"/steps/{request}/archive")
        browser.shows("Not allowed")
        browser.delete_all_cookies()
        browser.sign_in("admin")

        desk.hold(subjectId="ada")
        assert mail(mailbox, 2)[1] == "Do not erase for now: archive"
        browser.open(f"/steps/{request}/archive")
        browser.shows("Do not do this step now. Legal hold case.")
        assert ADA not in browser.text()
        desk.release(subjectId="ada")
        assert mail(mailbox, 3)[1].startswith("A person's data")

        desk.api.person(id="newcomer", identifiers={"email": ADA}, after_erasure=True)
        browser.open(f"/steps/{request}/archive")
        browser.shows("Do not do this step now. Someone has signed up")


def test_the_owner_is_told_to_stop_when_the_target_is_removed(embedded):
    mailbox = Mailbox()
    desk = Desk(embedded, *mailbox.flags)
    desk.apply(ARCHIVE)
    desk.ask(desk.api.person())
    mail(mailbox, 1)
    (desk.site.manifests / "archive.yaml").unlink()
    assert mail(mailbox, 2)[:2] == (["records@example.com"], "Do not erase for now: archive")


def test_the_command_line_does_not_wait_for_a_step(desk):
    desk.apply(ARCHIVE)
    told = desk.site.efface("erase", desk.api.person(), "--yes", "--wait", "1h", timeout=120).stdout
    assert "archive: To be done by hand" in told and "Erased" not in told.splitlines()[0]
