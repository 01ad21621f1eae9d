"""What every kind of target has to do. A new kind needs a store in `harness/stores.py`."""

import json

import pytest
import yaml
from harness.gate import Gate
from harness.product import claims, condition, efface, eventually
from harness.shop import outcome_of, sealed_names
from harness.stores import STORES
from harness.targets import outcomes

IDS = ["user1", "user10", "xuser1", "*", "[a-z]", "%", "_", 'it\'s "a&b=c"', "é?#{id}"]
EMAILS = ["ada@example.com", "nada@example.com", "ada@example.com.au", "ada+x@example.com"]

# Efface itself finds and deletes their items. A webhook's service, or a person, does that for the other kinds.
erased_by_efface = pytest.mark.parametrize("store_of", sorted(set(STORES) - {"webhook", "manual"}), indirect=True)


@pytest.fixture(params=list(STORES))
def store_of(request):
    def start(by, names):
        store = STORES[request.param](request, by)
        store.start(names)
        return store

    return start


def test_every_kind_in_the_crd_has_a_store():
    (crd,) = [crd for crd in yaml.safe_load_all(efface("crds").stdout) if crd["spec"]["names"]["kind"] == "DataTarget"]
    spec = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    assert set(spec["properties"]) - {"description", "order", "purposes"} == set(STORES)


def test_a_person_is_previewed_exported_and_erased_by_any_id_and_nobody_else_is(desk, store_of):
    store, left = store_of("subject_id", IDS), set(IDS)
    desk.apply(*store.secrets, store.target())
    for id in IDS[:1] + IDS[3:]:
        desk.api.person(id=id)
        items = [item for item in desk.export(id).json()["other_stores"] if "value" in item]
        assert (outcomes(desk.preview(id), "found"), len(items)) == (
            ({"store": None}, 0) if store.is_by_hand else ({"store": 1}, 1)
        )
        assert set(store.names()) == left

        store.do_the_step(desk.site, request := desk.ask(id), id)
        certificate = claims(desk.api.certified(request)["evidence"]["certificate"])
        left.remove(id)
        assert (set(store.names()), certificate["outcome"], certificate["final"]) == (left, "Erased", True)
        assert [(target["state"], target["erased"]) for target in certificate["targets"]] == [
            ("Attested", 0) if store.is_by_hand else ("Erased", 1)
        ]
    eventually(lambda: sealed_names(desk.site) == 0)


def test_a_hold_keeps_a_person_who_is_known_only_by_an_address_until_it_is_released(desk, store_of):
    store, ada = store_of("email", EMAILS), {"subjectIdentifier": {"type": "email", "value": EMAILS[0]}}
    desk.apply(*store.secrets, store.target())
    desk.hold(**ada)
    held = desk.erase(EMAILS[0])
    assert (outcome_of(held), outcomes(held, "held"), sorted(store.names())) == (
        "ErasedExceptRetained",
        {"store": True},
        sorted(EMAILS),
    )
    desk.release(**ada)
    store.do_the_step(desk.site, held["id"], EMAILS[0])
    assert (outcome_of(desk.finished(held)), sorted(store.names())) == ("Erased", sorted(EMAILS[1:]))
    statuses = "".join(path.read_text() for path in (desk.site.data / "status").rglob("datatargets/*.json"))
    assert "ada@" not in desk.site.process.log + statuses and "ada%40" not in desk.site.process.log + statuses


def test_nothing_is_called_or_claimed_while_its_host_is_not_allowed(desk, store_of):
    store = store_of("subject_id", IDS)
    desk.apply(*store.secrets, store.target())
    desk.site.process.stop()
    request = desk.site.start("--allow-target-host", "elsewhere.example").api.erase(desk.api.person(id="user1"))
    assert ("by hand" if store.is_by_hand else "--allow-target-host") in desk.trouble(request)
    waiting = desk.api.request_when(request, lambda seen: condition(seen, "Ready")["reason"] == "TargetsPending")
    assert (waiting["evidence"], sorted(store.names())) == (None, sorted(IDS))
    desk.api.ok("PATCH", f"/data-requests/{request}", {"waive_targets": ["store"]})
    assert outcome_of(desk.api.certified(request)) == "Partial"


@erased_by_efface
def test_a_hold_that_comes_midway_lets_at_most_the_batch_in_flight_go(desk, store_of):
    store = store_of("subject_id", ["bob"])
    store.add("ada", items := store.batch + 3)
    gate, documents = Gate(store.port), json.dumps([*store.secrets, store.target()])
    desk.apply(*json.loads(documents.replace(f"127.0.0.1:{store.port}", f"127.0.0.1:{gate.port}")))
    with gate.holding_up(store.destructive):
        request = desk.ask(desk.api.person(id="ada"))
        eventually(gate.has_a_call.is_set)
        desk.hold(subjectId="ada")

    held = desk.settled(request)
    gone = items - store.names().count("ada")
    assert gone <= store.batch
    certificate = claims(held["evidence"]["certificate"])
    assert (certificate["outcome"], certificate["final"]) == ("ErasedExceptRetained", False)
    assert [(target["held"], target["found"], target["erased"]) for target in certificate["targets"]] == [
        (True, items, gone)
    ]

    desk.release(subjectId="ada")
    certificate = claims(desk.finished(held)["evidence"]["certificate"])
    assert (certificate["outcome"], outcomes(certificate, "erased")) == ("Erased", {"store": items})
    assert store.names() == ["bob"]


def hand_an_address_over(desk, store_of):
    """The store has Ada's item under an address that she has given up, and that Bob has taken."""
    store = store_of("email", ["office@example.com"])
    desk.apply(*store.secrets, store.target())
    desk.api.person(id="ada", identifiers={"email": "office@example.com"})
    desk.api.ok("PATCH", "/subjects/ada", {"identifiers": {"email": "ada@example.com"}})
    desk.api.person(id="bob", identifiers={"email": "office@example.com"})
    return store


@erased_by_efface
def test_a_store_that_cannot_be_asked_by_a_former_address_is_not_said_to_be_erased(desk, store_of):
    store = hand_an_address_over(desk, store_of)
    request = desk.erase("ada")
    ending = outcome_of(request) if request["evidence"] else condition(request, "Stalled")["reason"]
    assert (ending, outcomes(request)["store"]) in [("Partial", "Skipped"), ("ConfirmationNeeded", "Pending")]
    assert store.names() == ["office@example.com"]


@erased_by_efface
def test_an_export_leaves_out_what_may_be_the_last_owners_of_the_address_and_says_so(desk, store_of):
    def exported():
        entries = desk.export("bob").json()["other_stores"]
        return [entry["value"] for entry in entries if "value" in entry], any("note" in entry for entry in entries)

    hand_an_address_over(desk, store_of)
    assert exported() == ([], True)
    desk.erase("ada")
    assert exported() == ([], True)
