"""Items, keys and objects that fit the person's name, and someone else's as well."""

import pytest
from harness.caches import Redis
from harness.helpdesk import Helpdesk
from harness.product import claims, condition
from harness.shop import outcome_of
from harness.targets import on_aws, outcomes

ADA, BOB = "ada@example.com", "bob@example.com"
BOTH = "someone else's name as well"


def exported(desk, person, field):
    items = desk.export(person).json()["other_stores"]
    assert any(item.get("note", "").startswith("Not all may be included") for item in items)
    return [item["value"][field] for item in items if "value" in item]


def held_by(desk, request, **hold):
    desk.hold(**hold)
    desk.api.request_when(request["id"], lambda seen: all(outcomes(seen, "held").values()))


def once_released(desk, held, **hold):
    desk.release(**hold)
    return desk.api.request_when(held["id"], lambda seen: condition(seen, "Stalled").get("status") == "True")


@pytest.mark.parametrize(
    "kind, own, shared", [("email", [ADA, "ada@work.example"], [BOB, ADA]), ("subject_id", ["ada"], ["ada", "bob"])]
)
def test_an_item_that_names_a_held_person_too_is_kept_and_then_needs_a_confirmation(desk, kind, own, shared):
    service = Helpdesk()
    service.add("own", members=own)
    service.add("shared", members=shared)
    desk.apply(service.target(find={"url": service.url + "/users", "match": {kind: "$.members[*]"}}))
    desk.api.person(id="ada", identifiers={"email": ADA})
    desk.api.person(id="bob", identifiers={"email": BOB})
    assert exported(desk, "ada", "email") == ["own"]
    desk.hold(subjectId="bob")
    held = desk.erase("ada")
    assert (outcome_of(held), outcomes(held, "erased"), service.emails()) == (
        "ErasedExceptRetained",
        {"helpdesk": 1},
        ["shared"],
    )
    assert held["retained"][0]["records"] == 1

    stalled = once_released(desk, held, subjectId="bob")
    assert BOTH in condition(stalled, "Stalled")["message"] and service.emails() == ["shared"]
    desk.confirm(stalled, "helpdesk")
    assert (outcomes(desk.finished(held), "erased"), service.emails()) == ({"helpdesk": 2}, [])


def test_a_call_by_name_is_not_made_while_a_hold_keeps_one_of_its_items(desk):
    service = Helpdesk()
    service.add(ADA, ref=None)
    service.add(ADA, ref="bob")
    find = {"match": {"email": "$.email", "subject_id": "$.ref"}}
    desk.apply(service.target(find=find, erase={"url": service.url + "/all?of={email}"}))
    desk.hold(subjectId="bob")
    assert (outcomes(desk.erase(ADA), "held"), service.erasures()) == ({"helpdesk": True}, [])


def test_a_key_of_someone_who_is_known_is_not_erased_for_another_name_that_fits_it(desk, tmp_path):
    cache, keys = Redis(tmp_path), {"user:a:cart", "s:a:1:x", "s:a:owner:f", "s:f:1"}
    cache.fill(keys)
    desk.apply(
        *cache.documents("user:{subject_id}", "user:{subject_id}:cart", "s:{subject_id}:*", "*:owner:{subject_id}")
    )
    desk.api.person(id="a")
    assert exported(desk, desk.api.person(id="f"), "key") == ["s:f:1"]
    for id in ["a:1", "a:cart", "f"]:
        stalled = desk.erase(id)
        assert BOTH in condition(stalled, "Stalled")["message"] and cache.keys() == keys
    held_by(desk, stalled, subjectId="a")
    assert cache.keys() == keys
    desk.confirm(once_released(desk, stalled, subjectId="a"), "cache")
    assert (outcomes(desk.finished(stalled), "erased"), cache.keys()) == ({"cache": 2}, {"user:a:cart", "s:a:1:x"})


def test_objects_under_a_name_with_a_slash_are_not_guessed_to_be_anyones(desk, aws):
    bucket, keys = aws.versioned_bucket(), ["u/n/photos/2", "u/n/x/1", "u/q/r/1"]
    for key in keys:
        aws.s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    desk.apply(on_aws("uploads", "s3", aws, bucket=bucket, prefix="u/{subject_id}/"))
    for id in ["n", "n/x", "q/r"]:
        desk.api.person(id=id)
    left_out = claims(desk.erase("q/r")["evidence"]["certificate"])
    assert left_out["outcome"] == "Partial" and "holds a /" in left_out["targets"][0]["warnings"][0]

    assert exported(desk, "n", "key") == ["u/n/photos/2"]
    stalled = desk.erase("n")
    assert BOTH in condition(stalled, "Stalled")["message"]
    held_by(desk, stalled, subjectId="n/x")
    assert aws.objects(bucket) == keys
