"""The requests that version 0.2.0 left waiting each go on to their true end. `releases/README.md` lists them."""

import pytest
from harness.product import condition
from harness.releases import RELEASES, Upgraded
from harness.shop import counts, secret
from harness.targets import outcomes

# A few hours after the data was written.
SAME_DAY = "2027-01-02T18:00"
SHREDDED = [{"name": "archive", "note": "Shredded"}]


@pytest.fixture
def site(tmp_path, postgres):
    """The database is as it was then, and `crm` is up again."""
    postgres.run((RELEASES / "2" / "db.sql").read_text())
    site = Upgraded(tmp_path, RELEASES / "2")
    site.replace(secret("db", url=postgres.url))
    site.crm.rows = ["pending", "pending", "step", "bystander"]
    yield site.start_at(SAME_DAY)
    site.stop_and_verify()


def target(request, name):
    return next(target for target in request["targets"] if target["name"] == name)


def kept(certificate):
    return [(kept["purpose"], kept["records"], kept["ground"]) for kept in certificate["retained"]]


def without(tables, **rows):
    """The dump less the rows that have these values, given for each table as a column and its value."""
    return {
        name: [row for row in found if name not in rows or row[rows[name][0]] != rows[name][1]]
        for name, found in tables.items()
    }


def test_a_webhook_that_was_down_is_erased_and_an_open_step_is_attested(site, postgres):
    before = postgres.dump()
    pending = site.certificate("pending")
    assert (pending["outcome"], pending["erased"]) == ("Erased", {"NEWS": 1})
    assert outcomes(pending, "erased") == {"crm": 2, "db": 0}
    assert "In our other systems: crm (2 items)." in site.letter("pending", "done")

    waiting = site.request("step", lambda request: outcomes(request)["crm"] == "Erased")
    assert (target(waiting, "archive")["is_open_step"], waiting["evidence"]) == (True, None)
    site.decide("step", attest_targets=SHREDDED)
    step = site.certificate("step")
    assert (step["outcome"], step["erased"]) == ("Erased", {"NEWS": 1})
    assert outcomes(step) == {"archive": "Attested", "crm": "Erased", "db": "Erased"}
    assert outcomes(step, "erased") == {"archive": 0, "crm": 1, "db": 0}
    assert "Erased by hand, as our staff confirm: archive." in site.letter("step", "done")
    assert (site.crm.rows, postgres.dump()) == (["bystander"], before)


def test_rows_in_doubt_go_once_they_are_confirmed(site, postgres):
    before = postgres.dump()
    site.certificate("pending")
    asking = site.request("rows-doubt")
    assert (condition(asking, "Stalled")["reason"], asking["evidence"]) == ("ConfirmationNeeded", None)
    assert target(asking, "db")["needs_confirmation"] and "votes" in target(asking, "db")["message"]
    assert postgres.dump() == before

    site.decide("rows-doubt", confirm_targets=["db"])
    certificate = site.certificate("rows-doubt")
    db = target(certificate, "db")
    assert (certificate["outcome"], db["state"], db["erased"]) == ("Erased", "Erased", 2)
    assert counts(db) == {"users": (1, 0, 0), "reviews": (1, 0, 0)}
    assert {table["name"]: table["others_deleted"] for table in db["tables"] if table.get("others_deleted")} == {
        "votes": 1
    }
    assert postgres.dump() == without(before, users=("id", "rows-doubt"), reviews=("id", 1), votes=("review_id", 1))
    assert "In our other systems: db (2 items)." in site.letter("rows-doubt", "done")


def test_what_is_held_goes_when_its_own_hold_is_released(site, postgres):
    before = postgres.dump()
    site.certificate("pending")
    for subject, what in [
        ("held", [("NEWS", 1, "Legal hold case"), ("audit-trail", 0, "Legal hold case")]),
        ("staffheld", [("NEWS", 1, "Legal hold by-staff"), ("audit-trail", 0, "Legal hold by-staff")]),
        ("rows-held", [("target/db", 2, "Legal hold rows")]),
    ]:
        assert (site.request(subject)["phase"], kept(site.request(subject))) == ("Retained", what)
        letter = site.letter(subject, "interim")
        assert "until further notice. The reason: it is needed for a legal matter." in letter
        assert "Legal hold" not in letter

    site.edit("LegalHold", "case", released=True)
    site.api.ok("POST", "/holds/by-staff/release")
    for subject in ("held", "staffheld"):
        certificate = site.certificate(subject)
        assert (certificate["outcome"], certificate["erased"], kept(certificate)) == ("Erased", {"NEWS": 1}, [])
        assert "NEWS (1 record)." in site.letter(subject, "done")
    assert (site.request("rows-held")["phase"], postgres.dump()) == ("Retained", before)

    site.edit("LegalHold", "rows", released=True)
    certificate = site.certificate("rows-held")
    assert (certificate["outcome"], kept(certificate)) == ("Erased", [])
    assert counts(target(certificate, "db")) == {"users": (1, 0, 0), "reviews": (1, 0, 0)}
    assert postgres.dump() == without(before, users=("id", "rows-held"), reviews=("id", 2))
    assert "In our other systems: db (2 items)." in site.letter("rows-held", "done")


def test_what_tax_law_keeps_goes_after_its_hundred_years(site, postgres):
    """The order is of 1 January 2026, and the invoice in Efface of 2 January 2027."""
    letter = site.letter("rows-kept", "interim")
    assert "db (2 records). This is kept until 1 January 2126. The reason: Tax law." in letter
    site.start_at("2125-12-31T12:00").certificate("pending")
    assert kept(site.request("rows-kept")) == [("target/db", 2, "Tax law")]
    assert postgres.sql("SELECT id FROM orders ORDER BY id") == ["2", "3"]

    certificate = site.start_at("2126-01-01T12:00").certificate("rows-kept")
    db = target(certificate, "db")
    assert (certificate["outcome"], kept(certificate), db["erased"]) == ("Erased", [], 3)
    # Her review went under the earlier release.
    assert counts(db) == {"users": (1, 0, 0), "orders": (1, 0, 0), "reviews": (1, 0, 0)}
    assert postgres.sql("SELECT id FROM orders") == ["3"]
    assert postgres.sql("SELECT id FROM users ORDER BY id") == ["bystander", "rows-doubt", "rows-held"]
    assert "In our other systems: db (3 items)." in site.letter("rows-kept", "done")
    assert kept(site.request("retained")) == [("INVOICES", 1, "Tax law")]

    certificate = site.start_at("2127-01-03T12:00").certificate("retained")
    assert (certificate["outcome"], certificate["erased"]) == ("Erased", {"INVOICES": 1, "NEWS": 1})


def test_a_preview_a_purge_and_a_grace_period_each_end_in_their_time(site, postgres):
    def end_with_the_step(subject):
        site.request(subject, lambda request: outcomes(request, "is_open_step").get("archive"))
        site.decide(subject, attest_targets=SHREDDED)
        certificate = site.certificate(subject)
        return certificate["outcome"], certificate["erased"], outcomes(certificate, "erased")

    before, ending = postgres.dump(), ("Erased", {"NEWS": 1}, {"archive": 0, "crm": 1, "db": 0})
    site.certificate("pending")
    site.request("step", lambda request: outcomes(request)["crm"] == "Erased")
    site.crm.rows += ["previewed", "grace"]
    phases = [site.request(subject)["phase"] for subject in ("previewed", "scheduled", "grace")]
    assert phases == ["Previewed", "Tombstoned", "Suppressed"]
    site.api.ok("POST", f"/data-requests/{site.ids['previewed']}/confirm")
    assert end_with_the_step("previewed") == ending

    certificate = site.start_at("2027-02-02T00:00").certificate("scheduled")
    assert (certificate["outcome"], certificate["erased"]) == ("Erased", {"SHOP": 1})
    assert (site.request("grace")["phase"], site.crm.rows) == ("Suppressed", ["bystander", "grace"])

    site.start_at("2028-01-03T00:00")
    assert end_with_the_step("grace") == ending
    assert (site.crm.rows, postgres.dump()) == (["bystander"], before)


def test_an_open_access_request_is_answered_and_a_finished_erasure_keeps_its_counts(site):
    assert "Our reference: T-2" in site.letter("asker", "received")
    link = site.api.ok("POST", f"/data-requests/{site.ids['asker']}/renew")["download_url"]
    export = site.api.get("/downloads/" + link.rsplit("/", 1)[1])
    assert [record["record_key"] for record in export["records"]] == ["news"]
    assert site.request("asker", lambda request: request.get("answered_at"))["on_time"]
    assert "it comes with this letter" in site.letter("asker", "done")

    assert counts(target(site.request("rows-erased"), "db")) == {"users": (1, 0, 0), "reviews": (1, 0, 0)}
    assert "In our other systems: db (2 items)." in site.letter("rows-erased", "done")


@pytest.fixture
def with_a_webhook(tmp_path):
    """`crm` had two rows of each person. It has erased those of two, and staff those of `attested`."""

    def answer(path, event):
        subject, is_an_erasure = event["data"].get("subject_id"), event["type"] == "subject.erase"
        if subject == "skipped":
            return 200, {}, {"status": "skipped"}
        if subject == "refused" and is_an_erasure:
            return 200, {}, {"status": "refused", "ground": "A fraud register"}
        if subject == "refused-until" and is_an_erasure and event["timestamp"] < "2030":
            return 200, {}, {"status": "refused", "ground": "An open claim", "until": "2030-01-01T00:00:00Z"}
        return site.crm.serve(path, event)

    site = Upgraded(tmp_path, RELEASES / "2" / "webhook")
    site.crm.script = answer
    site.crm.rows = sorted(2 * list(set(site.ids) - {"erased", "lost-reply", "attested"}))
    yield site.start_at(SAME_DAY)
    site.stop_and_verify()


def test_what_a_webhook_said_or_staff_decided_stands_and_a_lost_reply_is_counted(with_a_webhook):
    site = with_a_webhook
    for subject, outcome, state, erased, told in [
        ("erased", "Erased", "Erased", 2, "In our other systems: crm (2 items)."),
        ("accepted", "Erased", "Erased", 2, "In our other systems: crm (2 items)."),
        ("lost-reply", "Erased", "Erased", 2, "In our other systems: crm (2 items)."),
        ("attested", "Erased", "Attested", 0, "as our staff confirm: archive; crm."),
        ("waived", "Partial", "Waived", 0, "crm: Not erased."),
        ("skipped", "Partial", "Skipped", 0, "crm: Not erased, since we could not search it."),
        ("refused", "ErasedExceptRetained", "Refused", 0, "until further notice. The reason: A fraud register."),
    ]:
        site.decide(subject, attest_targets=SHREDDED)
        certificate = site.certificate(subject)
        crm = target(certificate, "crm")
        assert (certificate["outcome"], crm["state"], crm["erased"]) == (outcome, state, erased), subject
        assert told in site.letter(subject, "interim" if outcome == "Partial" else "done"), subject
    assert target(site.certificate("attested"), "crm")["message"] == "Ticket 7"
    assert set(site.crm.rows) == {"waived", "skipped", "refused", "refused-until", "held", "recreated", "previewed"}


def test_a_webhook_is_erased_after_a_confirmation_a_release_or_the_end_of_its_refusal(with_a_webhook):
    def ending(subject):
        certificate = site.certificate(subject)
        return certificate["outcome"], outcomes(certificate, "erased")["crm"], site.crm.rows.count(subject)

    site = with_a_webhook
    site.decide("refused-until", attest_targets=SHREDDED)
    assert kept(site.certificate("refused-until", final=False)) == [("target/crm", 2, "An open claim")]
    assert "until 1 January 2030. The reason: An open claim." in site.letter("refused-until", "interim")
    assert condition(site.request("recreated"), "Stalled")["reason"] == "ConfirmationNeeded"
    assert outcomes(site.request("held"), "held") == {"archive": True, "crm": True}
    assert outcomes(site.request("previewed"), "found") == {"archive": None, "crm": 2}
    assert {"refused-until", "recreated", "held", "previewed"} <= set(site.crm.rows)

    site.decide("recreated", confirm_targets=["crm"])
    assert ending("recreated") == ("Erased", 2, 0)
    assert site.api.get("/subjects/recreated/records/news")["value"] == "a value"

    site.edit("LegalHold", "case", released=True)
    site.api.ok("POST", f"/data-requests/{site.ids['previewed']}/confirm")
    for subject in ("held", "previewed"):
        site.request(subject, lambda request: outcomes(request, "is_open_step")["archive"])
        site.decide(subject, attest_targets=SHREDDED)
        assert ending(subject) == ("Erased", 2, 0), subject

    site.start_at("2030-01-01T12:00")
    assert ending("refused-until") == ("Erased", 2, 0)
    assert set(site.crm.rows) == {"waived", "skipped", "refused"}
