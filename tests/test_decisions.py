"""What people decide about a request, through a resource and the CLI, and what they are then told."""

import json

import pytest
from harness.product import claims, condition, efface, eventually, resource
from harness.services import Mailbox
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
