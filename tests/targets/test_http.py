"""Finding a person's items in a service with an HTTP API: pages, matches, faults and names."""

import json
import re

import pytest
import yaml
from harness.helpdesk import Helpdesk
from harness.keycloak import Keycloak
from harness.product import REPO, condition, efface
from harness.shop import USERS, Shop, outcome_of, secret
from harness.targets import declare, outcomes

ADA = "ada@example.com"
NEIGHBOURS = ["nada@example.com", "ada@example.com.au"]


def messages_of(desk, request):
    """Once every target has one."""
    return outcomes(desk.api.request_when(request, lambda seen: all(outcomes(seen, "message").values())), "message")


@pytest.mark.timeout(900)
def test_a_user_of_keycloak_is_previewed_exported_and_erased_by_email_and_252_others_stay(desk, tmp_path):
    others = NEIGHBOURS + [f"user{number}.{ADA}" for number in range(250)]
    users = [{"username": f"{number:03}", "email": email, "enabled": True} for number, email in enumerate(others)]
    users.append({"username": "120a", "email": ADA, "firstName": "Ada", "enabled": True})
    roles = {"clientRoles": {"realm-management": ["manage-users"]}}
    users.append({"username": "service-account-efface", "serviceAccountClientId": "efface", "enabled": True} | roles)
    client = {"clientId": "efface", "secret": "p@ss w:rd%+", "serviceAccountsEnabled": True}
    with Keycloak(tmp_path) as keycloak:
        keycloak.admin("POST", "", json={"realm": "shop", "enabled": True, "clients": [client], "users": users})
        example = (REPO / "examples/services/keycloak.yaml").read_text()
        target = yaml.safe_load(example.replace("https://keycloak.example.com", keycloak.url))
        desk.apply(secret("keycloak", clientId="efface", clientSecret=client["secret"]), target)

        tried = efface("target", "try", desk.site.manifests, "--email", ADA, "--allow-target-host", "127.0.0.1").stdout
        assert (tried.count("  MATCH"), tried.count("  other"), tried.count("GET ")) == (1, 252, 4)
        (exported,) = desk.export(ADA).json()["other_stores"]
        assert (exported["value"]["email"], exported["value"]["firstName"]) == (ADA, "Ada")
        preview = desk.preview("Ada@Example.com")
        assert outcomes(preview, "found") == {"keycloak": 1}
        desk.api.ok("POST", f"/data-requests/{preview['id']}/confirm")
        done = desk.api.certified(preview["id"])
        assert (outcome_of(done), outcomes(done, "erased")) == ("Erased", {"keycloak": 1})
        left = keycloak.admin("GET", "/shop/users?max=1000").json()
        assert sorted(user["email"] for user in left) == sorted(others)


def test_every_kind_of_paging_is_read_to_its_end_before_anything_is_erased(desk):
    in_body = {"body": {"q": "{email}"}}
    ways = {
        "next": {},
        "link": {},
        "cursor": {"cursor": {"from": "$.next", "parameter": "from"}},
        "offset": {"offset": {"parameter": "from"}},
        "offset-in-body": in_body | {"offset": {"parameter": "from", "inBody": True}},
        "filtered": {"offset": {"parameter": "from"}, "items": "$.users[?@.id > 4]"},
    }
    services = {name: Helpdesk(*(NEIGHBOURS * 2 + [ADA] * 3) * 3, per_page=4, pages=name) for name in ways}
    declare(desk.site, *[services[name].target(name, find=find) for name, find in ways.items()])
    assert outcomes(desk.erase(ADA), "erased") == dict.fromkeys(ways, 9)
    for service in services.values():
        assert service.emails() == NEIGHBOURS * 6
        order = "".join("s" if call.is_a_search else "E" for call in service.calls)
        assert order.strip("s") == "E" * 9


def test_pages_go_on_from_the_number_that_the_search_has_also_deep_in_a_body(desk):
    def numbered(first, position):
        """One user to a page."""
        service = Helpdesk(NEIGHBOURS[0], ADA, ADA)

        def page(call):
            return 200, {}, {"users": service.users[int(position(call)) - first :][:1]}

        service.script = lambda call: call.is_a_search and page(call)
        return service

    from_0, from_1 = (numbered(first, lambda call: call.query["p"]) for first in (0, 1))
    nested = numbered(1, lambda call: call.json["variables"]["start"])
    in_variables = {"parameter": "variables.start", "inBody": True}
    declare(
        desk.site,
        from_0.target(
            "from-0", find={"url": from_0.url + "/users?q={email}&p=0", "next": None, "page": {"parameter": "p"}}
        ),
        from_1.target(
            "from-1", find={"url": from_1.url + "/users?q={email}&p=1", "next": None, "page": {"parameter": "p"}}
        ),
        nested.target("nested", find={"body": {"variables": {"start": 1}}, "next": None, "offset": in_variables}),
    )
    assert outcomes(desk.erase(ADA), "erased") == {"from-0": 2, "from-1": 2, "nested": 2}
    assert from_0.emails() == from_1.emails() == nested.emails() == NEIGHBOURS[:1]


def test_graphql_that_fails_or_has_another_page_is_a_fault(tmp_path):
    service, file = Helpdesk(), tmp_path / "target.yaml"
    body = {"query": "query($q: String) { users(q: $q) { nodes { id email } } }", "variables": {"q": "{email}"}}
    find = {"body": body, "items": "$.data.users.nodes[*]", "notFoundMeansNobody": True}
    file.write_text(yaml.safe_dump(service.target(find=find)))
    for reply, status, said in [
        ({"errors": [], "data": {"users": {"nodes": [], "pageInfo": {"hasNextPage": False}}}}, 0, "Found 0"),
        ({"errors": [{"message": "timeout"}], "data": {"users": {"nodes": []}}}, 1, "`errors`, that it has failed"),
        ({"errors": [{"message": "rate limited"}], "data": None}, 1, "`errors`, that it has failed"),
        ({"data": {"users": {"nodes": [], "pageInfo": {"hasNextPage": True}}}}, 1, "pageInfo.hasNextPage says"),
    ]:
        service.script = lambda call, reply=reply: (200, {}, reply)
        assert (
            said
            in efface("target", "try", file, "--email", ADA, "--allow-target-host", "127.0.0.1", status=status).stdout
        )


def test_a_reply_that_is_not_as_declared_is_a_fault_and_never_nobody(desk):
    elsewhere, ada = Helpdesk(ADA), {"id": 1, "email": ADA}
    cases = {
        "no-path": ((200, {}, {"people": []}), "has no $.users[*]"),
        "null": ((200, {}, {"users": None}), "has no $.users[*]"),
        "no-field": ((200, {}, {"users": [{"id": 1, "mail": ADA}]}), "an item has no $.email"),
        "odd-field": ((200, {}, {"users": [{"id": 1, "email": {"to": ADA}}]}), "neither text nor a whole number"),
        "no-id": ((200, {}, {"users": [{"email": ADA}]}), "check find.id"),
        "same-id": ((200, {}, {"users": [ada, {"id": 1, "email": NEIGHBOURS[0]}]}), "have the same $.id"),
        "dots": ((200, {}, {"users": [ada | {"id": ".."}]}), "cannot stand in a URL's path"),
        "not-found": ((404, {}, {}), "notFoundMeansNobody"),
        "html": ((200, {}, f"<p>{ADA}".encode()), "is not JSON"),
        "error": ((500, {}, {"error": ADA}), "HTTP 500"),
        "moved": ((307, {"Location": elsewhere.url + "/users"}, {}), "HTTP 307"),
        "vast": ((200, {}, {"users": [], "more": "x" * 5_000_000}), "over 4 MiB"),
        "foreign-next": ((200, {}, {"users": [ada], "next": elsewhere.url + "/users"}), "another origin"),
        "foreign-link": ((200, {"Link": f"<{elsewhere.url}/users>; rel=next"}, {"users": [ada]}), "another origin"),
        "other-paging": (
            (200, {}, {"users": [ada], "next_page": "/users?p=2"}),
            "next_page says that there is another",
        ),
        "more": ((200, {}, {"users": [ada], "meta": {"hasMore": True}}), "meta.hasMore says that there is another"),
        "endless": ((200, {}, {"users": [ada], "next": "/users?again"}), "the same page again"),
    }
    services = {name: Helpdesk(ADA) for name in cases}
    declare(desk.site, *[service.target(name) for name, service in services.items()])
    for name, (reply, _) in cases.items():
        services[name].script = lambda call, reply=reply: reply
    messages = messages_of(desk, request := desk.ask(ADA))
    assert {name: why in messages[name] for name, (_, why) in cases.items()} == dict.fromkeys(cases, True), messages
    waiting = desk.api.get(f"/data-requests/{request}")
    assert set(outcomes(waiting).values()) == {"Pending"} and not re.search(
        "ada(@|%40)", json.dumps(messages) + desk.site.process.log
    )
    assert not elsewhere.calls and not any(service.erasures() for service in services.values())

    for service in services.values():
        service.script = lambda call: None
    assert outcomes(desk.api.certified(request), "erased") == dict.fromkeys(cases, 1)


def test_not_found_means_nobody_only_where_the_spec_says_so_and_only_on_the_first_page(desk):
    single, paged = Helpdesk(), Helpdesk(ADA, ADA, per_page=1)
    single.script = lambda call: (404, {}, {})
    paged.script = lambda call: "from" in call.query and (404, {}, {})
    nobody = {"notFoundMeansNobody": True}
    declare(desk.site, single.target("single", find=nobody), paged.target("paged", find=nobody))
    assert "a page that it had announced was not there" in desk.trouble(request := desk.ask(ADA))
    seen = desk.api.request_when(request, lambda seen: outcomes(seen)["single"] == "Erased")
    assert (outcomes(seen, "found"), paged.erasures()) == ({"paged": None, "single": 0}, [])


def test_a_name_stays_data_in_a_path_a_query_a_header_and_a_body(desk):
    service, odd = Helpdesk(), ["a/../b?c=d&e#f", '","admin":true,"x":"\\', "{id} %2F+é"]
    for id in odd:
        service.add("x@example.com", ref=id, id=f"of {id}")
    places = {"headers": {"X-Of": "{subject_id}"}, "body": {"q": "{subject_id}"}}
    find = places | {"url": service.url + "/users/{subject_id}/all?q={subject_id}", "match": {"subject_id": "$.ref"}}
    erase = places | {"method": "POST", "url": service.url + "/forget/{id}"}
    everyone = service.users
    service.script = lambda call: call.path[0] == "users" and (200, {}, {"users": service.users})
    desk.apply(service.target(find=find, erase=erase))
    for number, id in enumerate(odd, 1):
        service.calls.clear()
        assert outcomes(desk.erase(id), "erased") == {"helpdesk": 1} and service.users == everyone[number:]
        assert {tuple(call.path) for call in service.calls} == {("users", id, "all"), ("forget", f"of {id}")}
        assert service.calls[0].query == {"q": id}
        for call in service.calls:
            assert (call.json, call.headers["X-Of"].encode("latin-1").decode()) == ({"q": id}, id)


def test_more_matches_than_expected_wait_for_a_person_whose_confirmation_covers_only_so_many(desk):
    service = Helpdesk(ADA, ADA, ADA, *NEIGHBOURS)
    desk.apply(service.target(maxMatches=2))
    (note,) = desk.export(ADA).json()["other_stores"]
    assert note["note"].startswith("Not included") and "value" not in note
    assert outcomes(desk.preview(ADA), "message")["helpdesk"].startswith("Would ask: Its search matches 3 items")
    stalled = desk.erase(ADA)
    assert condition(stalled, "Stalled")["reason"] == "ConfirmationNeeded" and not service.erasures()
    service.add(ADA)
    again = desk.confirm(stalled, "helpdesk")
    assert "matches 4 items" in condition(again, "Stalled")["message"] and not service.erasures()
    assert outcomes(desk.confirm(again, "helpdesk"), "erased") == {"helpdesk": 4} and service.emails() == NEIGHBOURS


def test_an_item_with_the_address_and_someone_elses_id_is_neither_exported_nor_erased_unasked(desk):
    service = Helpdesk()
    service.add("ADA@example.com", ref="ada", password="hunter2", keys=[{"secret": 1, "name": "a"}])
    service.add(ADA, ref=None)
    service.add(ADA, ref="bob")
    find = {"match": {"email": "$.email", "subject_id": "$.ref"}}
    desk.apply(service.target(find=find, secretFields=["$.password", "$.keys[*].secret"]))
    desk.api.person(id="ada", identifiers={"email": ADA})
    own, guest, note = desk.export("ada").json()["other_stores"]
    assert own["value"] == {"id": 1, "email": "ADA@example.com", "ref": "ada", "keys": [{"name": "a"}]}
    assert guest["value"]["id"] == 2 and note["note"].startswith("Not all may be included")
    stalled = desk.erase("ada")
    assert "someone else's name as well" in condition(stalled, "Stalled")["message"] and not service.erasures()
    service.users[2]["email"] = "bob@example.com"
    assert outcomes(desk.confirm(stalled, "helpdesk"), "erased") == {"helpdesk": 2}
    assert service.emails() == ["bob@example.com"]


def test_someone_with_no_address_is_left_out_unless_their_own_row_shows_that_they_have_none(embedded, postgres):
    shop, service = Shop(embedded, postgres), Helpdesk(ADA, "bob@example.com")
    shop.run(f"CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (1, '{ADA}'), (2, NULL)")
    shop.declare(USERS)
    shop.apply(service.target("zdesk"))
    assert outcomes(shop.erase(1), "erased") == {"shop": 1, "zdesk": 1}
    assert outcome_of(shop.erase(2)) == "Erased"
    unknown = shop.api.person(id="3")
    assert "searched by email, and none is known" in shop.export(unknown).json()["other_stores"][-1]["note"]
    partial = shop.erase(unknown)
    assert (outcome_of(partial), outcomes(partial)["zdesk"], service.emails()) == (
        "Partial",
        "Skipped",
        ["bob@example.com"],
    )


def test_trying_a_target_shows_each_call_and_item_and_changes_nothing(tmp_path):
    service, file = Helpdesk(ADA, *NEIGHBOURS, per_page=2), tmp_path / "target.yaml"
    filtered = {"find": {"items": "$.users[?@.id < 3]"}, "secretFields": ["$.users[*].password"]}
    target = service.target(secretRef={"name": "keys"}, auth={"bearer": {}}, **filtered)
    file.write_text(yaml.safe_dump_all([secret("keys", token="hunter2"), target]))
    command = ["target", "try", file, "--email", ADA]
    assert efface(*command, "--allow-target-host", "127.0.0.1").stdout.splitlines() == [
        f"GET {service.url}/users?q=ada%40example.com -> 200 OK",
        f'  MATCH  1 (email "{ADA}")',
        f"         would call DELETE {service.url}/users/1",
        "         has no $.users[*].password for secretFields to leave out",
        f'  other  2 (email "{NEIGHBOURS[0]}")',
        f"GET {service.url}/users?q=ada%40example.com&from=2 -> 200 OK",
        "         find.items leaves out 1 of 1",
        "Found 1 item of this person's. Nothing was changed.",
    ]
    assert {call.headers["Authorization"] for call in service.calls} == {"Bearer hunter2"} and not service.erasures()
    assert "--allow-target-host" in efface(*command, status=1).stdout and len(service.calls) == 2
    service.script = lambda call: (403, {}, {})
    failed = json.loads(efface(*command, "--allow-target-host", "127.0.0.1", "-o", "json", status=1).stdout)
    assert (failed["events"][0]["status"], failed["error"]) == ("403 Forbidden", "its search answered HTTP 403")
    assert "searched by email" in efface("target", "try", file, "--subject-id", "7", status=1).stdout


def test_a_spec_that_could_erase_too_much_is_refused_offline(tmp_path):
    service = Helpdesk()
    for change, why in [
        ({"erase": {"url": service.url + "/users"}}, "spec.http.erase.url: put {id} in the call"),
        ({"find": {"match": {}}}, "spec.http.find.match: say which field"),
        ({"find": {"method": "DELETE"}}, "spec.http.find.method: a search is GET or POST"),
        ({"find": {"items": "users"}}, "spec.http.find.items: it is not a JSONPath"),
        ({"find": {"url": "https://{email}/users"}}, "no placeholder in the host"),
        ({"find": {"url": service.url, "body": yaml.safe_load("q: {email}")}}, 'body: write "{email}", in quotes'),
        ({"find": {"next": None, "page": {"parameter": "p"}}}, "spec.http.find.page: give p in the search itself"),
        ({"auth": {"bearer": {}}}, "name the Secret"),
        ({"auth": {"bearer": None}, "secretRef": {"name": "keys"}}, "give exactly one of oauth2"),
    ]:
        (tmp_path / "target.yaml").write_text(yaml.safe_dump(service.target(**change)))
        assert why in efface("validate", tmp_path, status=1).stdout
