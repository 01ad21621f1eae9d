"""Keys in Redis, on one server and in a cluster of three."""

import base64

import pytest
from harness.caches import Redis, RedisCluster
from harness.helpdesk import Helpdesk
from harness.product import REPO, claims, condition, efface, resource
from harness.shop import outcome_of
from harness.targets import outcomes
from harness.tls import private_authority

PATTERNS = ["user:{subject_id}", "session:{subject_id}:*"]


@pytest.fixture(params=[Redis, RedisCluster])
def cache(request, tmp_path):
    return request.param(tmp_path)


def keys_of(id, sessions):
    return {f"user:{id}", *[f"session:{id}:{number}" for number in range(sessions)]}


def test_a_persons_5000_keys_go_and_nobody_elses_whatever_their_id(desk, cache):
    people = {id: keys_of(id, 4999) for id in ["*", "[a-z]", "a:b", "a"]}
    people |= {id: keys_of(id, 20) for id in ["b", "ab", "?", "\\", "a:b:c", "a:", "{a}"]}
    cache.fill(left := set().union(*people.values()))
    desk.apply(*cache.documents(*PATTERNS))
    for id in people:
        desk.api.person(id=id)
    for id in ["*", "[a-z]", "a:b", "\\", "?", "a", "{a}"]:
        assert outcomes(desk.preview(id), "found") == {"cache": len(people[id])} and cache.keys() == left
        done, left = desk.erase(id), left - people[id]
        assert (outcome_of(done), outcomes(done, "erased")) == ("Erased", {"cache": len(people[id])})
        assert cache.keys() == left, id
    assert "keys" not in cache.commands() and "scan" in cache.commands()


def test_a_key_is_left_to_a_longer_name_only_if_someone_has_that(desk, tmp_path):
    cache = Redis(tmp_path)
    own, others = keys_of("a", 1) | {"session:a:web:1"}, keys_of("a:guest", 1) | {"session:a:held:1"}
    cache.fill(own | others)
    desk.apply(*cache.documents(*PATTERNS))
    desk.hold(subjectId="a:held")
    (target,) = claims(desk.erase("a")["evidence"]["certificate"])["targets"]
    assert (target["erased"], cache.keys()) == (3, others) and "Left as they are: 2 keys" in target["warnings"][0]


def baskets(desk, folder):
    """Ids often hold a hyphen, so the second key may be of someone whom Efface does not know."""
    cache = Redis(folder)
    cache.fill(["basket-ann-1", "basket-ann-marie-1", "basket-bob-1"])
    desk.apply(*cache.documents("basket-{subject_id}-*"))
    desk.api.person(id="ann")
    return cache


def test_a_key_that_could_be_an_unknown_longer_names_goes_only_once_it_is_confirmed(desk, tmp_path):
    cache = baskets(desk, tmp_path)
    asking = desk.erase("ann")
    assert "basket-ann-marie-1" in cache.keys()
    assert (condition(asking, "Stalled")["reason"], asking["evidence"]) == ("ConfirmationNeeded", None)
    assert outcomes(asking, "needs_confirmation") == {"cache": True}
    desk.confirm(asking, "cache")
    assert (outcomes(desk.finished(asking), "erased"), cache.keys()) == ({"cache": 2}, {"basket-bob-1"})


def test_a_key_that_could_be_an_unknown_longer_names_is_left_out_of_an_export_with_a_note(desk, tmp_path):
    baskets(desk, tmp_path)
    export = desk.export("ann")
    entries = export.json()["other_stores"]
    assert [entry["value"]["key"] for entry in entries if "value" in entry] == ["basket-ann-1"]
    assert any("note" in entry for entry in entries) and "marie" not in export.text


def test_every_type_of_value_is_exported_and_erased_under_each_spelling(desk, cache):
    client = cache.client
    client.set("Ada@Example.com:text", "é")
    client.set("ada@example.com:binary", b"\xff")
    client.set("ada@example.com:vast", b"x" * 9_000_000)
    client.hset("ADA@example.com:hash", mapping={"a": 1})
    client.rpush("ada@example.com:list", "b", "a")
    client.sadd("ada@example.com:set", "b", "a")
    client.zadd("ada@example.com:zset", {"a": 1.5})
    client.xadd("ada@example.com:stream", {"a": "b"}, id="1-1")
    cache.fill(["token:{ada}:s3cret", "ada@example.com.au:text"])
    desk.apply(*cache.documents("{email}:*", secret_keys=["token:{{subject_id}}:*"]))
    desk.api.person(id="ada", identifiers={"email": "Ada@Example.com"})

    export = desk.export("ADA@example.com")
    *items, note = export.json()["other_stores"]
    assert {item["value"]["key"].split(":")[1]: item["value"].get("value") for item in items} == {
        "text": "é",
        "binary": {"base64": base64.b64encode(b"\xff").decode()},
        "vast": None,
        "hash": {"a": "1"},
        "list": ["b", "a"],
        "set": ["a", "b"],
        "zset": {"a": "1.5"},
        "stream": [{"id": "1-1", "fields": {"a": "b"}}],
    }
    assert "1 key with secrets" in note["note"] and "s3cret" not in export.text and "over 8 MiB" in export.text
    assert outcomes(desk.erase("ADA@example.com"), "erased") == {"cache": 9}
    assert cache.keys() == {"ada@example.com.au:text"}


def test_a_pattern_that_no_known_name_fills_makes_the_erasure_partial(desk, tmp_path):
    cache = Redis(tmp_path)
    cache.fill(["user:ada", "login:ada@example.com"])
    desk.apply(*cache.documents("user:{subject_id}", "login:{email}"))
    assert "searched by email" in desk.export(desk.api.person(id="ada")).json()["other_stores"][-1]["note"]
    done = desk.erase("ada")
    assert (outcome_of(done), outcomes(done, "erased"), outcomes(done, "unasked")) == (
        "Partial",
        {"cache": 1},
        {"cache": ["login:{email}"]},
    )


@pytest.mark.parametrize("server", [Redis, RedisCluster])
def test_tls_is_verified_and_the_documented_rights_are_enough(desk, tmp_path, server):
    authority, _ = private_authority(tmp_path)
    cache = server(tmp_path, tls=[authority, tmp_path / "server.crt", tmp_path / "server.key"])
    (rights,) = [line for line in (REPO / "docs/redis.md").read_text().splitlines() if line.startswith("ACL SETUSER")]
    for node in cache.nodes:
        node.client.execute_command(*rights.replace("PASSWORD", "p@ss/w:rd").split())
    cache.fill(keys_of("ada", 9))
    url, ca = cache.url.replace("//", "//efface:p%40ss%2Fw%3Ard@"), authority.read_text()
    unverified = desk.apply(*cache.documents(*PATTERNS, url=url), reason="Unreachable")
    assert "certificate" in condition(unverified, "Ready")["message"]
    desk.site.apply("cache", *cache.documents(*PATTERNS, url=url.replace("p%40", "wrong"), ca=ca))
    desk.site.status_when("datatargets", "cache", lambda status: "signing in failed" in str(status))
    assert "warnings" not in desk.apply(*cache.documents(*PATTERNS, url=url, ca=ca))
    assert len(desk.export("ada").json()["other_stores"]) == 10
    assert (outcomes(desk.erase("ada"), "erased"), cache.keys()) == ({"cache": 10}, set())
    assert "w%3Ard" not in desk.site.process.log and "w:rd" not in desk.site.process.log


def test_a_cluster_is_not_erased_while_it_moves_slots_or_has_a_node_that_is_down_or_not_allowed(desk, tmp_path):
    cache = RedisCluster(tmp_path)
    cache.fill(keys := keys_of("ada", 30))
    desk.apply(*cache.documents(*PATTERNS))
    only_one = ["--allow-target-host", f"127.0.0.1:{cache.nodes[0].port}"]
    tried = efface("target", "try", desk.site.manifests, "--subject-id", "ada", *only_one, status=1).stdout
    assert "does not allow the host" in tried
    with cache.moving_a_slot():
        assert "moving slots" in desk.trouble(request := desk.ask("ada")) and cache.keys() == keys
    assert outcomes(desk.api.certified(request), "erased") == {"cache": 31}
    cache.nodes[2].process.kill()
    assert "cannot reach" in desk.trouble(desk.ask("bob"))


def test_a_replica_is_refused_and_the_database_of_the_url_is_used(desk, tmp_path):
    primary = Redis(tmp_path)
    replica = Redis(tmp_path, "--replicaof", "127.0.0.1", primary.port)
    primary.fill(["user:ada", "user:bob"])
    primary.client.move("user:ada", 3)
    assert "it is a replica" in str(desk.apply(*replica.documents(*PATTERNS), reason="Unreachable"))
    desk.apply(*primary.documents(*PATTERNS, url=f"{primary.url}/3"))
    assert outcomes(desk.erase("ada"), "erased") == {"cache": 1} and "db3" not in primary.client.info("keyspace")


def test_a_cache_waits_for_what_could_fill_it_and_is_erased_again_after_a_manual_step(desk, tmp_path):
    cache, early, service = Redis(tmp_path), Redis(tmp_path), Helpdesk("ada@example.com")
    for server in (cache, early):
        server.fill(["user:ada"])
    service.script = lambda call: (503, {}, {})
    desk.apply(*cache.documents(*PATTERNS))
    desk.apply(*early.documents(*PATTERNS, name="early", order=0))
    desk.apply(resource("DataTarget", "ledger", manual={"instructions": "Remove them", "owner": "Accounts"}))
    desk.apply(service.target())
    request = desk.ask(desk.api.person(id="ada", identifiers={"email": "ada@example.com"}))
    seen = desk.api.request_when(request, lambda seen: outcomes(seen, "message")["cache"])
    assert outcomes(seen, "message")["cache"] == "It goes after the target helpdesk, which could fill it again"
    assert (cache.keys(), early.keys()) == ({"user:ada"}, set())

    service.script = lambda call: cache.fill(["session:ada:1"])
    desk.api.request_when(request, lambda seen: outcomes(seen)["cache"] == "Erased")
    assert cache.keys() == set()
    cache.fill(["user:ada"])
    desk.api.ok("PATCH", f"/data-requests/{request}", {"attest_targets": [{"name": "ledger"}]})
    assert (outcomes(desk.api.certified(request), "erased")["cache"], cache.keys()) == (3, set())
