"""What people decide about a request, through a resource and the CLI, and what they are then told."""

import json

import pytest
from harness.product import claims, condition, efface, eventually, resource
from harness.services import Mailbox
from harness.shop import USERS, counts, outcome_of
from harness.targets import Crm, declare, outcomes, webhook, with_targets


@pytest.fixture
def site(embedded):
    """Ada is in Efface and in `crm`."""
    embedded.mailbox, embedded.crm = Mailbox(), Crm("ada")
    site = with_targets(embedded, *embedded.mailbox.flags)
    declare(site, webhook("crm", site.crm.url))
    site.api.person("NEWS", id="ada")
    yield site
    site.mailbox.server.stop()


def ask(site, reason, **spec):
    site.apply("request", resource("ErasureRequest", "ticket", subjectId="ada", **spec))
    return site.reason("erasurerequests", "ticket", reason)


def come_back_while_crm_is_down(site, request):
    site.api.request_when(request, lambda seen: seen["phase"] == "Tombstoned")
    site.api.person("NEWS", id="ada", after_erasure=True)
    site.crm.rows.append("ada")
    site.api.request_when(request, lambda seen: outcomes(seen, "needs_confirmation")["crm"])
    site.crm.down = False


def test_an_edit_of_the_grace_period_is_obeyed_while_it_runs_and_refused_after(site):
    request = ask(site, "GracePeriod", gracePeriod="1d")["requestId"]
    until = site.api.get(f"/data-requests/{request}")["cancellable_until"]
    ask(site, "GracePeriod", gracePeriod="3d")
    site.api.request_when(request, lambda seen: seen["cancellable_until"] == until + 2 * 86_400_000)
    assert site.crm.rows == ["ada"]

    ask(site, "Erased")
    assert site.crm.rows == []
    refused = ask(site, "SpecChanged", gracePeriod="3d")
    assert "gracePeriod is not obeyed" in condition(refused, "Stalled")["message"]
    assert condition(refused, "Complete")["reason"] == "Erased"


def test_a_resource_asks_about_a_later_life_and_erases_once_it_is_confirmed(site):
    site.crm.down = True
    come_back_while_crm_is_down(site, ask(site, "TargetsPending")["requestId"])
    asking = ask(site, "ConfirmationNeeded")
    assert (asking["targets"][0]["needsConfirmation"], site.crm.rows) == (True, ["ada", "ada"])
    assert "no target named cmr" in condition(ask(site, "Invalid", confirmTargets=["cmr"]), "Stalled")["message"]

    done = ask(site, "Erased", confirmTargets=["crm"])
    assert (done["confirmedTargets"], outcomes(done, "erased"), site.crm.rows) == (["crm"], {"crm": 2}, [])
    assert site.api.get("/subjects/ada/records/news")["value"] == "a value"


@pytest.mark.parametrize(
    ("decision", "outcome", "state"),
    [
        ({"attestTargets": [{"name": "crm", "note": "Ticket 7"}]}, "Erased", "Attested"),
        ({"waiveTargets": ["crm"]}, "Partial", "Waived"),
    ],
)
def test_a_resource_attests_or_waives_a_target_that_is_down(site, decision, outcome, state):
    site.crm.down = True
    ask(site, "TargetsPending")
    done = ask(site, outcome, **decision)
    certificate = claims(done["evidence"]["certificate"])
    assert (condition(done, "Complete")["reason"], certificate["outcome"]) == (outcome, outcome)
    assert outcomes(certificate) == {"crm": state}


def test_a_partial_erasure_exits_1_and_no_word_of_it_says_complete(site, tmp_path):
    site.crm.down, certificate, keys = True, tmp_path / "ada.jws", tmp_path / "jwks"
    flags = ["--yes", "--waive-target", "crm", "--certificate", certificate, "--notify", "ada@example.com"]
    said = site.efface("erase", "ada", *flags, status=1).stdout
    keys.write_text(json.dumps(site.api.get("/.well-known/jwks.json")))
    verified = efface("certificate", "verify", certificate, "--jwks", keys).stdout
    ((_, letter),) = eventually(lambda: site.mailbox.letters)
    text = next(part for part in letter.walk() if part.get_content_type() == "text/plain").get_payload(decode=True)
    for words in (said, verified, text.decode()):
        assert "The erasure is not complete" in words and "crm: Not erased" in words
    assert "in part" in letter["Subject"] and claims(certificate.read_text())["outcome"] == "Partial"

    site.api.person("NEWS", id="bob")
    (listed := tmp_path / "list.csv").write_text("subject_id\nbob\n")
    rows = site.efface("erase", "--from-file", listed, "--yes", "--waive-target", "crm", status=1).stdout
    assert "bob\tpartial" in rows


def test_the_cli_answers_a_request_that_asks(site):
    site.crm.down = True
    come_back_while_crm_is_down(site, request := site.api.erase("ada"))
    assert "A person has to look at crm" in site.efface("requests", "show", request).stdout
    site.efface("requests", "decide", request, status=2)
    misspelt = site.efface("requests", "decide", request, "--waive-target", "CRM", status=1)
    assert "no target named CRM" in misspelt.stderr
    said = site.efface("requests", "decide", request, "--attest-target", "crm=Removed the row from 2019").stdout
    assert "Removed the row from 2019" in said and site.crm.rows == ["ada", "ada"]
    assert outcomes(site.api.certified(request)) == {"crm": "Attested"}


def test_a_number_with_no_plus_is_dialled_from_the_phone_region(embedded):
    assert "not UK" in efface("dev", "--phone-region", "UK", cwd=embedded.folder, status=2).stderr
    api = embedded.start("--phone-region", "GB").api
    zoe, kari = [api.person(identifiers={"phone": number}) for number in ("07700 900123", "+47 912 34 567")]
    for number, id in [("+44 7700 900123", zoe), ("0044 7700 900123", zoe), ("00 47 912 34 567", kari)]:
        assert api.ok("POST", "/lookups", {"type": "phone", "value": number})["subject_id"] == id
    assert api.refusal("POST", "/lookups", {"type": "phone", "value": "(479) 123-4567"})[0] == 404


@pytest.mark.parametrize("waiting", [{"preview": True}, {"gracePeriod": "1d"}], ids=["preview", "grace"])
@pytest.mark.parametrize("decision", [{"waiveTargets": ["crm"]}, {"attestTargets": [{"name": "crm"}]}], ids=str)
def test_a_decision_that_is_taken_out_before_the_erasure_begins_is_not_signed(site, waiting, decision):
    ask(site, "Previewed" if "preview" in waiting else "GracePeriod", **waiting, **decision)
    done = ask(site, "Erased")
    assert (outcomes(done, "state"), site.crm.rows) == ({"crm": "Erased"}, [])


def test_attesting_a_database_in_which_rows_are_kept_has_it_looked_at_again(shop):
    shop.run("""
        CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
        CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id), placed_at date);
        INSERT INTO users VALUES (1, 'ada@example.com');
        INSERT INTO orders VALUES (1, 1, current_date), (2, 1, current_date);
    """)
    shop.declare(
        USERS, {"name": "orders", "subjectColumn": "user_id", "purpose": "INVOICES", "timeColumn": "placed_at"}
    )
    first = shop.erase(1)
    assert counts(first["targets"][0]) == {"users": (0, 0, 1), "orders": (0, 0, 2)}

    def attest():
        shop.api.ok("PATCH", f"/data-requests/{first['id']}", {"attest_targets": [{"name": "shop", "note": "Done"}]})

    shop.run("DELETE FROM orders WHERE id = 1")
    attest()
    second = shop.api.request_when(first["id"], lambda seen: seen["evidence"] not in (None, first["evidence"]))
    certificate = claims(second["evidence"]["certificate"])
    assert (second["phase"], certificate["outcome"], certificate["final"]) == (
        "Retained",
        "ErasedExceptRetained",
        False,
    )
    assert [(kept["purpose"], kept["records"], kept["ground"]) for kept in certificate["retained"]] == [
        ("target/shop", 2, "Tax law")
    ]

    shop.run("DELETE FROM orders; DELETE FROM users")
    attest()
    certificate = claims(shop.finished(first)["evidence"]["certificate"])
    assert (certificate["outcome"], certificate["final"], certificate["retained"]) == ("Erased", True, [])


@pytest.mark.parametrize("time", [{}, {"timeColumn": "placed_at"}], ids=["untimed", "undated"])
def test_attesting_a_database_whose_rows_wait_for_want_of_a_date_has_it_looked_at_again(shop, time):
    shop.run("""
        CREATE TABLE orders (id int PRIMARY KEY, user_id int, placed_at date);
        INSERT INTO orders VALUES (1, 1, NULL);
    """)
    shop.declare({"name": "orders", "subjectColumn": "user_id", "purpose": "INVOICES"} | time)
    path, attestation = f"/data-requests/{shop.erase(1)['id']}", {"attest_targets": [{"name": "shop"}]}
    request = shop.api.ok("PATCH", path, attestation)
    assert outcomes(request) == {"shop": "Pending"}
    assert shop.settled(request["id"])["evidence"] is None

    shop.run("DELETE FROM orders")
    shop.api.ok("PATCH", path, attestation)
    assert outcome_of(shop.finished(request)) == "Erased"


def test_a_purpose_called_audit_trail_is_not_taken_for_the_trail(embedded):
    terms = {"retentionDays": 0, "minimumRetention": {"period": "10y", "legalBasis": "Company law"}}
    policy = resource("RetentionPolicy", "audits", purpose="audit-trail", description="Papers for auditors", **terms)
    embedded.apply("audits", policy)
    site = embedded.start()
    site.reason("retentionpolicies", "audits", "InForce")
    request = site.api.certified(site.api.erase(site.api.person("audit-trail")))
    letter = site.efface("requests", "letter", request["id"], "interim").stdout
    assert "Papers for auditors (1 record). This is kept until" in letter
    assert "The log of how your data was used" not in letter


@pytest.mark.parametrize(
    ("purpose", "decision", "outcome", "is_erased"),
    [
        ("PROFILE", {"attestTargets": [{"name": "crm"}]}, "Erased", True),
        ("INVOICES", {"attestTargets": [{"name": "crm"}]}, "ErasedExceptRetained", True),
        ("PROFILE", {"waiveTargets": ["crm"]}, "Partial", False),
    ],
)
def test_the_condition_erased_needs_a_certificate_that_is_not_partial(site, purpose, decision, outcome, is_erased):
    def in_the_resource_and_the_api(status):
        views = [status, site.api.get(f"/data-requests/{status['requestId']}")]
        return [condition(view, "Erased").get("status") == "True" for view in views]

    site.api.put("ada", "more", purpose)
    site.crm.down = True
    assert in_the_resource_and_the_api(ask(site, "TargetsPending")) == [False, False]
    site.apply("request", resource("ErasureRequest", "ticket", subjectId="ada", **decision))
    done = site.status_when("erasurerequests", "ticket", lambda status: status.get("evidence"))
    assert (outcome_of(done), in_the_resource_and_the_api(done)) == (outcome, [is_erased, is_erased])


def test_the_command_line_exits_1_if_its_wait_runs_out_on_a_target_that_has_failed(site):
    site.crm.down = True
    said = site.efface("erase", "ada", "--yes", "--wait", "15s", status=None)
    assert "it answered HTTP 503" in said.stdout
    assert said.returncode == 1


@pytest.mark.parametrize("awaited", ["a purge", "a grace period", "a service at work", "a step"])
def test_the_command_line_exits_0_if_the_erasure_waits_for_time_or_a_step(site, awaited):
    flags = ["--grace-period", "7d"] if awaited == "a grace period" else []
    if awaited == "a purge":
        site.api.put("ada", "order", "ORDERS")
    if awaited == "a service at work":
        later = (200, {}, {"status": "accepted", "retry_after": 3600})
        site.crm.script = lambda path, event: later if event["type"] == "subject.erase" else site.crm.serve(path, event)
    if awaited == "a step":
        step = resource("DataTarget", "archive", manual={"instructions": "Shred it", "owner": "Records"})
        site.apply("archive", step)
        site.reason("datatargets", "archive", "Reachable")
    said = site.efface("erase", "ada", "--yes", "--wait", "5s", "--output", "json", *flags, status=None)
    assert (said.returncode, json.loads(said.stdout)["evidence"]) == (0, None)


def test_a_note_loses_only_whole_names_and_staff_are_told(site):
    site.api.person("NEWS", id="471")
    whole = site.api.erase("471", attest_targets=[{"name": "crm", "note": "Ticket 4711"}])
    site.api.person("NEWS", id="472")
    cut = site.api.erase("472", attest_targets=[{"name": "crm", "note": "Ticket 4721, for customer 472"}])
    whole, cut = site.api.certified(whole), site.api.certified(cut)
    notes = [claims(request["evidence"]["certificate"])["targets"][0]["message"] for request in (whole, cut)]
    assert notes == ["Ticket 4711", "Ticket 4721, for customer [removed]"]
    assert whole["warnings"] == [] and "taken out of the note on crm" in " ".join(cut["warnings"])


@pytest.mark.parametrize("kind", ["delete", "export"])
def test_a_letter_shows_where_a_name_was_taken_out_until_staff_reword_it(site, kind):
    site.api.person("NEWS", id="bob", identifiers={"email": "bob@example.com"})
    ask = {"subject_identifier": {"type": "subject_id", "value": "bob"}}
    ask |= {"confirm_deletion": True, "grace_period": "7d"} if kind == "delete" else {}
    id = site.api.ok("POST", f"/data-requests/{kind}", ask)["id"]

    def extend(reason):
        warnings = site.api.ok("PATCH", f"/data-requests/{id}", {"extension_reason": reason})["warnings"]
        return " ".join(site.efface("requests", "letter", id, "extended").stdout.split()), warnings

    letter, warnings = extend("The account bob@example.com has data in many systems")
    assert "The reason is: The account [removed] has data in many systems." in letter
    assert "taken out of the reason for the extension" in " ".join(warnings)
    letter, warnings = extend("Your account has data in many systems")
    assert "The reason is: Your account has data in many systems." in letter and warnings == []
