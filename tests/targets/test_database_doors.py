"""People who are only in a target, through each door."""

import pytest
import yaml
from harness.product import claims, condition, eventually, resource
from harness.services import Hook, Issuer
from harness.shop import USERS, Shop, counts, outcome_of, sealed_names
from harness.targets import declare, webhook

ADA = {"type": "email", "value": "ada@example.com"}
ERASED = {"users": (1, 0, 0), "newsletter": (1, 0, 0)}


def stocked(shop):
    shop.run("""
        CREATE TABLE users (id int PRIMARY KEY, email text, phone text);
        CREATE TABLE newsletter (address text);
        INSERT INTO users VALUES (1, 'ada@example.com', '5550101'), (2, 'bob@example.com', '5550102');
        INSERT INTO newsletter VALUES ('ada@example.com'), ('bob@example.com'), ('guest@example.com');
    """)
    users = USERS | {"identifierColumns": {"email": "email", "phone": "phone"}}
    shop.declare(users, {"name": "newsletter", "identifierColumns": {"address": "email"}})
    return shop


@pytest.fixture
def shop(embedded, postgres):
    return stocked(Shop(embedded, postgres))


def test_a_resource_by_identifier_erases_once_and_never_a_later_owner(shop):
    request = resource("ErasureRequest", "ticket", subjectIdentifier={"type": "phone", "value": "555 0101"})
    shop.site.apply("request", request)
    status = shop.site.reason("erasurerequests", "ticket", "Erased")
    assert (counts(status["targets"][0]), status["subjectRef"]) == (ERASED, shop.api.ref("1"))

    shop.run("INSERT INTO users VALUES (3, 'cy@example.com', '5550101')")
    request["spec"]["reason"] = "UserRequest"
    older = resource(
        "ErasureRequest",
        "older",
        subjectIdentifier=request["spec"]["subjectIdentifier"],
        receivedAt="2020-01-01T00:00:00Z",
    )
    shop.site.apply("request", request, older)
    again = shop.site.status_when("erasurerequests", "ticket", lambda status: status["observedGeneration"] == 2)
    assert again["evidence"] == status["evidence"]
    shop.site.reason("erasurerequests", "older", "SubjectRecreated")
    assert shop.sql("SELECT id FROM users ORDER BY 1") == ["2", "3"]


def test_a_manifest_has_no_name_reaches_every_target_and_stalls_after_30_days(shop):
    manifests = {
        name: shop.site.efface("erase", f"{name}@example.com", "--emit-manifest").stdout
        for name in ["ada", "guest", "bob"]
    }
    assert not any("example" in text for text in manifests.values()) and sealed_names(shop.site) == 3
    shop.site.efface("erase", "nobody@example.com", "--emit-manifest", status=1)

    def apply(name, reason):
        shop.site.apply(name, manifest := yaml.safe_load(manifests[name]))
        return shop.site.reason("erasurerequests", manifest["metadata"]["name"], reason)

    shop.site.restart_in(days=29)
    assert counts(apply("ada", "Erased")["targets"][0]) == ERASED
    assert counts(apply("guest", "Erased")["targets"][0]) == {"newsletter": (1, 0, 0)}
    assert sealed_names(shop.site) == 1
    shop.site.restart_in(days=31)
    assert "30 days" in condition(apply("bob", "SubjectNotFound"), "Stalled")["message"]
    assert shop.sql("SELECT * FROM newsletter") == ["bob@example.com"]
    eventually(lambda: sealed_names(shop.site) == 0)


def test_the_routes_that_take_an_id_reach_them(embedded, postgres):
    issuer = Issuer()
    shop = stocked(Shop(embedded, postgres, *issuer.flags))
    assert shop.api.get("/subjects/1/export")["counts"]["other_stores"] == 2
    link = shop.api.ok("POST", "/data-requests/export", {"subject_identifier": ADA})["download_url"]
    assert counts(shop.settled(shop.api.ok("DELETE", "/subjects/1")["data_request_id"])["targets"][0]) == ERASED
    assert shop.api.send("GET", "/downloads/" + link.rsplit("/", 1)[1]).status_code == 410
    assert [shop.api.refusal(*call)[0] for call in [("GET", "/subjects/1/export"), ("DELETE", "/subjects/9")]] == [
        404,
        404,
    ]

    bob = shop.site.using(issuer.token(sub="2"))
    assert bob.get("/me/data-export")["counts"]["other_stores"] == 2
    assert counts(shop.settled(bob.ok("DELETE", "/me")["data_request_id"])["targets"][0]) == ERASED
    assert sealed_names(shop.site) == 0


def test_what_a_table_knows_reaches_effaces_own_records_and_every_other_target(shop):
    hook = Hook()
    declare(shop.site, webhook("crm", hook.url, purposes=["INVOICES", "NEWS"], order=1))
    shop.api.person("NEWS", id="1")
    request = shop.erase(ADA)
    assert (outcome_of(request), request["records"]["purged"]) == ("Erased", 1)
    (told,) = (call["data"] for call in hook.got("subject.erase"))
    assert (told["subject_id"], told["identifiers"]) == ("1", [ADA, {"type": "phone", "value": "5550101"}])
    assert told["minimum_retention"] == [{"purpose": "INVOICES", "period": "10y", "legal_basis": "Tax law"}]


def test_a_service_is_not_told_to_erase_by_a_shared_phone_until_a_person_confirms(shop):
    shop.run("UPDATE users SET phone = '5550101'")
    hook, texts = Hook(), ["5550101"]

    def serve(_, event):
        found = [text for text in texts if {"type": "phone", "value": text} in event["data"].get("identifiers", [])]
        texts[:] = [text for text in texts if text not in found or event["type"] != "subject.erase"]
        return 200, {}, {"status": "done", "count": len(found)}

    hook.script = serve
    declare(shop.site, webhook("crm", hook.url))
    request = shop.erase(ADA)
    assert request["targets"][0]["needs_confirmation"] and texts == ["5550101"]
    assert (outcome_of(shop.confirm(request, "crm")), texts) == ("Erased", [])
    assert len({call["id"] for call in hook.got("subject.erase")}) == 2


def test_names_that_lead_to_two_people_erase_neither(shop):
    shop.api.person("NEWS", id="2", identifiers=[ADA])
    before = shop.database.dump()
    assert shop.erase(ADA)["targets"][0]["needs_confirmation"]
    shop.api.person("NEWS", id="1", identifiers={"phone": "5550199"})
    assert condition(shop.erase({"type": "phone", "value": "5550101"}), "Stalled")["reason"] == "Ambiguous"
    assert shop.database.dump() == before


def test_a_database_with_ids_of_its_own_is_asked_by_address(shop):
    shop.api.person("NEWS", id="sub_ada", identifiers=[ADA])
    certificate = claims(shop.erase("sub_ada")["evidence"]["certificate"])
    assert (certificate["outcome"], counts(certificate["targets"][0])) == ("Erased", ERASED)


def test_an_address_is_not_taken_for_nobodys_while_its_table_cannot_be_asked(shop):
    shop.run("ALTER TABLE users RENAME TO people")
    ask = {"subject_identifier": ADA, "confirm_deletion": True, "allow_missing": True}
    assert shop.api.refusal("POST", "/data-requests/delete", ask)[0] == 503
    assert outcome_of(shop.erase(ADA, waive_targets=["shop"])) == "Partial"
