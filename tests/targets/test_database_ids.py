"""A shop whose ids are the subject ids, and a forum that counts its own. Ada is 1 in the shop, and 2 in the forum."""

import json
import uuid

import pytest
from harness.expiry import VISITS, ExpiringShop, ago
from harness.product import condition
from harness.services import Hook
from harness.shop import USERS, Shop, counts, name_of, outcome_of
from harness.targets import declare, webhook

ADA, BOB, ZED = "ada@example.com", "bob@example.com", "zed@example.com"
SHOP = f"""
    CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
    INSERT INTO users VALUES (1, '{ADA}'), (2, '{BOB}'), (4, 'cy@example.com');
"""
FORUM = f"""
    CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
    CREATE TABLE posts (id int PRIMARY KEY, user_id int, body varchar(20));
    INSERT INTO users VALUES (1, '{ZED}'), (2, '{ADA}'), (3, '{BOB}');
    INSERT INTO posts VALUES (1, 1, 'by zed'), (2, 2, 'by ada'), (3, 3, 'by bob');
"""
MEMBERS = {"name": "users", "subjectColumn": "id", "identifierColumns": {"email": "email"}}
POSTS = {"name": "posts", "subjectColumn": "user_id"}
ORDERS = {"name": "orders", "subjectColumn": "user_id", "identifierColumns": {"email": "email"}}


@pytest.fixture
def forum(database):
    with database.server.database() as forum:
        forum.run(FORUM)
        yield forum


@pytest.fixture
def shop(embedded, database):
    shop = Shop(embedded, database)
    shop.run(SHOP)
    shop.declare(USERS)
    return shop


def target(request, name="forum"):
    return next(target for target in request["targets"] if target["name"] == name)


def asked_about_ids(shop, id):
    return shop.api.request_when(id, lambda request: "ownIds" in target(request).get("message", ""))


def bodies(forum):
    return forum.sql("SELECT body FROM posts ORDER BY id")


def test_a_stranger_with_the_same_id_is_left_alone_until_own_ids_is_set(shop, forum):
    status, before = shop.declare(MEMBERS, POSTS, name="forum", url=forum.url, ready=None), forum.dump()
    assert "zed" not in shop.export(ADA).text
    request = shop.erase(ADA, confirm_targets=["forum"])
    assert forum.dump() == before
    assert "ownIds" in status["message"] and not status["ready"]
    assert condition(request, "Stalled")["status"] == "True"
    asked_about_ids(shop, shop.confirm(asked_about_ids(shop, request["id"]), "forum")["id"])
    assert forum.dump() == before

    shop.declare(USERS, POSTS, name="forum", url=forum.url, own_ids=True)
    assert (outcome_of(shop.finished(request)), bodies(forum)) == ("Erased", ["by zed", "by bob"])
    assert shop.sql("SELECT id FROM users ORDER BY 1") == ["2", "4"]


def test_a_sample_shows_it_where_the_persons_id_has_no_row_to_speak_against_it(shop, forum):
    forum.run("INSERT INTO posts VALUES (4, 4, 'by someone gone')")
    shop.declare(MEMBERS, POSTS, name="forum", url=forum.url, ready=None)
    assert "someone gone" not in shop.export(4).text
    asked_about_ids(shop, shop.ask(4))
    assert len(bodies(forum)) == 4


@pytest.mark.parametrize("members", [MEMBERS, USERS], ids=["listed", "identifying"])
def test_own_ids_false_ends_the_sampling_and_a_strangers_row_still_stops_it(shop, forum, members):
    shop.declare(USERS, own_ids=False)
    assert "ownIds" not in str(shop.declare(members, POSTS, name="forum", url=forum.url, own_ids=False))
    before = forum.dump()
    assert "zed" not in shop.export(1).text
    request = asked_about_ids(shop, shop.ask(1, confirm_targets=["forum"]))
    asked_about_ids(shop, shop.confirm(request, "forum")["id"])
    assert forum.dump() == before


def test_a_row_that_speaks_against_effaces_own_subject_shows_in_the_targets_status(embedded, database):
    shop = Shop(embedded, database)
    shop.run(FORUM)
    shop.api.person("NEWS", id="1", identifiers={"email": ADA})
    shop.declare(MEMBERS, POSTS, name="forum")
    request = shop.erase(1)
    assert len(bodies(database)) == 3 and "ownIds" in target(request)["message"]
    shop.site.status_when("datatargets", "forum", lambda status: "ownIds" in str(status.get("warnings")))


def test_databases_that_share_their_ids_are_not_troubled(shop, forum):
    forum.run(f"DELETE FROM users; INSERT INTO users VALUES (1, '{ADA}'), (2, '{BOB}'), (4, 'old@example.com')")
    assert "ownIds" not in str(shop.declare(MEMBERS, POSTS, name="forum", url=forum.url))
    assert counts(target(shop.finished({"id": shop.ask(ADA)}))) == {"users": (1, 0, 0), "posts": (1, 0, 0)}


def test_own_ids_needs_an_identifying_table(shop, forum):
    assert "identifies" in shop.refusal(MEMBERS, POSTS, name="forum", url=forum.url, own_ids=True)


@pytest.mark.parametrize("person", [ADA, 1])
def test_with_own_ids_it_is_entered_by_identifier(shop, forum, person):
    shop.declare(USERS, POSTS, name="forum", url=forum.url, own_ids=True)
    exported = shop.exported_rows(person)
    assert ([row["email"] for row in exported["users"]], exported["posts"][0]["body"]) == ([ADA, ADA], "by ada")
    assert (outcome_of(shop.finished({"id": shop.ask(person)})), bodies(forum)) == ("Erased", ["by zed", "by bob"])
    assert shop.sql("SELECT id FROM users ORDER BY 1") == ["2", "4"]


def test_its_ids_reach_no_other_target(shop, forum):
    hook = Hook()
    declare(shop.site, webhook("crm", hook.url))
    shop.api.person("NEWS", id="1")
    shop.declare(USERS, POSTS, name="forum", url=forum.url, own_ids=True)
    assert ADA not in shop.export(ZED).text
    shop.finished({"id": shop.ask(ZED)})
    assert (bodies(forum), len(shop.sql("SELECT * FROM users"))) == (["by ada", "by bob"], 3)
    assert shop.api.get("/subjects/1/records/news")["value"] == "a value"
    assert hook.got("subject.erase") and "'1'" not in str(hook.got("subject.erase"))


def test_a_recheck_does_not_take_its_ids_for_an_erased_persons(shop, forum):
    shop.declare(USERS, POSTS, name="forum", url=forum.url, own_ids=True)
    shop.finished({"id": shop.ask(ADA)})

    def people_back(status):
        flags = ["--manifests", shop.site.manifests, "--allow-target-host", "127.0.0.1", "--output", "json"]
        return [
            one["rows"] for one in json.loads(shop.site.efface("recheck", *flags, status=status).stdout)["findings"]
        ]

    assert people_back(0) == []
    forum.run(f"INSERT INTO users VALUES (9, '{ADA}')")
    assert people_back(1) == [{"users": 1}]


def test_someone_with_no_identifier_cannot_be_looked_for_in_it(embedded, database):
    shop = Shop(embedded, database)
    shop.run(FORUM)
    shop.declare(USERS, POSTS, name="forum", own_ids=True)
    assert (outcome_of(shop.erase(shop.api.person(id="1"))), len(bodies(database))) == ("Partial", 3)


@pytest.mark.parametrize("held", [{"subjectId": "2"}, {"subjectIdentifier": name_of(BOB)}], ids=["id", "address"])
@pytest.mark.parametrize("meanwhile", ["signs up", "changes his address"])
def test_a_hold_binds_its_person_there_and_not_whoever_has_their_id(shop, forum, held, meanwhile):
    forum.run("""
        CREATE TABLE votes (post_id int NOT NULL REFERENCES posts (id), user_id int);
        INSERT INTO votes VALUES (1, 3);
    """)
    votes = {"name": "votes", "subjectColumn": "user_id"}
    shop.declare(USERS, POSTS, votes, name="forum", url=forum.url, own_ids=True)
    before, after = ("new@example.com", BOB) if meanwhile == "signs up" else (BOB, "new@example.com")
    forum.run(f"UPDATE users SET email = '{before}' WHERE id = 3")
    shop.hold(**held)
    forum.run(f"UPDATE users SET email = '{after}' WHERE id = 3")
    assert outcome_of(shop.finished({"id": shop.ask(ADA)})) == "Erased"
    assert outcome_of(shop.erase(ZED, confirm_targets=["forum"])) == "ErasedExceptRetained"
    assert (bodies(forum), forum.sql("SELECT * FROM votes")) == (["by zed", "by bob"], ["1|3"])


@pytest.fixture
def expiring(embedded, database):
    """The forum, with an old visit by each member. Efface knows Bob as 2, and he is held."""
    shop = ExpiringShop(embedded, database)
    shop.run(f"{FORUM} CREATE TABLE visits (id int PRIMARY KEY, user_id int, at {shop.time})")
    shop.run("INSERT INTO visits SELECT id, id, %s FROM users", [ago(days=40)])
    shop.api.person(id="2", identifiers={"email": BOB})
    shop.hold(subjectId="2")
    return shop


def test_expiry_spares_the_held_person_there_and_not_whoever_has_their_id(expiring):
    expiring.expire(VISITS, USERS, ownIds=True, confirm="yes")
    expiring.run_of(2)
    assert expiring.ids() == [3]


def test_nothing_expires_where_a_sample_shows_that_ids_are_not_shared(expiring, postgres_server, mariadb_server):
    other = mariadb_server if expiring.database.is_postgres else postgres_server
    with other.database() as shop:
        shop.run(SHOP)
        forum, expiring.database = expiring.database, shop
        expiring.declare(USERS, name="till")
        expiring.database = forum
        expiring.expire(VISITS, MEMBERS, confirm="yes")
        expiring.status_when(lambda status: "lastRun" in status["expiry"] or "ownIds" in str(status.get("warnings")))
        assert expiring.ids() == [1, 2, 3]


def test_with_own_ids_an_address_that_has_changed_hands_does_not_lead_to_its_last_owners_account(embedded, database):
    shop = Shop(embedded, database)
    shop.run(FORUM)
    shop.declare(USERS, POSTS, name="forum", own_ids=True)
    shop.api.person(id="zed", identifiers={"email": ZED})
    shop.api.ok("PATCH", "/subjects/zed", {"identifiers": {"email": "zed@elsewhere.example"}})
    shop.api.person(id="dan", identifiers={"email": ZED})
    assert "by zed" not in shop.export("dan").text
    request = shop.erase("dan")
    assert (target(request)["needs_confirmation"], len(bodies(database))) == (True, 3)


def test_confirming_an_account_that_may_be_anothers_does_not_stand_for_one_under_a_former_address(embedded, database):
    shop = Shop(embedded, database)
    shop.run(FORUM)
    shop.declare(USERS, POSTS, name="forum", own_ids=True)
    for id, first, now in [("zed", ZED, "zed@elsewhere.example"), ("bob", BOB, ZED)]:
        shop.api.person(id=id, identifiers={"email": first})
        shop.api.ok("PATCH", f"/subjects/{id}", {"identifiers": {"email": now}})
    request = shop.finished(shop.confirm(shop.erase("bob"), "forum"))
    assert (outcome_of(request), bodies(database)) == ("Partial", ["by ada", "by bob"])


def test_with_own_ids_an_account_under_a_former_address_is_not_said_to_be_erased(embedded, database):
    shop = Shop(embedded, database)
    shop.run(FORUM)
    shop.declare(USERS, POSTS, name="forum", own_ids=True)
    for id, first, now in [("zed", ZED, "zed@elsewhere.example"), ("bob", "bob@before.example", BOB)]:
        shop.api.person(id=id, identifiers={"email": first})
        shop.api.ok("PATCH", f"/subjects/{id}", {"identifiers": {"email": now}})
    assert ["email has changed" in shop.export(id).text for id in ("zed", "bob")] == [True, False]
    zed, bob = shop.erase("zed"), shop.erase("bob")
    assert (outcome_of(zed), target(zed)["unasked"], outcome_of(bob)) == ("Partial", ["users"], "Erased")
    assert bodies(database) == ["by zed", "by ada"]


@pytest.mark.parametrize(
    ("kind", "user_id", "outcome"),
    [
        ("int", "NULL", "Partial"),
        ("int NOT NULL", "0", "Partial"),
        ("decimal(10, 2) NOT NULL", "0", "Partial"),
        ("varchar(9) NOT NULL", "' '", "Partial"),
        ("varchar(9) NOT NULL", "'0'", "Partial"),
        ("char(36) NOT NULL", f"'{uuid.UUID(int=0)}'", "Partial"),
        ("int", "1", "Erased"),
    ],
)
def test_a_former_address_matters_in_a_table_that_has_rows_with_no_id(shop, kind, user_id, outcome):
    shop.run(f"CREATE TABLE orders (id int PRIMARY KEY, user_id {kind}, email varchar(60))")
    shop.run(f"INSERT INTO orders VALUES (1, {user_id}, 'ada@before.example')")
    shop.declare(USERS, ORDERS)
    shop.api.person(id="1", identifiers={"email": "ada@before.example"})
    shop.api.ok("PATCH", "/subjects/1", {"identifiers": {"email": ADA}})
    assert ("email has changed" in shop.export(1).text) == (outcome == "Partial")
    assert (outcome_of(shop.erase(1)), len(shop.sql("SELECT id FROM orders"))) == (outcome, outcome == "Partial")


@pytest.mark.parametrize("kind", ["int", "decimal(10, 0)"])
@pytest.mark.parametrize(("held", "left"), [("2", [ZED]), ("0", [ADA, ZED])])
def test_a_guests_order_with_the_id_0_goes_unless_a_hold_is_on_that_id(shop, kind, held, left):
    shop.run(f"CREATE TABLE orders (id int PRIMARY KEY, user_id {kind} NOT NULL, email varchar(60))")
    shop.run(f"INSERT INTO orders VALUES (1, 0, '{ADA}'), (2, 0, '{ZED}')")
    shop.declare(USERS, ORDERS)
    shop.hold(subjectId=held)
    shop.erase(1)
    assert shop.sql("SELECT email FROM orders ORDER BY id") == left


def test_as_text_0_can_be_a_persons_id(embedded, database):
    shop = Shop(embedded, database)
    shop.run(FORUM.replace("id int", "id varchar(9)"))
    shop.run("UPDATE users SET id = '0' WHERE id = '1'; UPDATE posts SET user_id = '0' WHERE user_id = '1'")
    shop.declare(USERS, POSTS)
    assert (outcome_of(shop.erase(ZED)), bodies(database)) == ("Erased", ["by ada", "by bob"])


def test_a_row_that_an_erasure_has_masked_is_no_guests(shop):
    shop.run("CREATE TABLE orders (id int PRIMARY KEY, user_id int, email varchar(60))")
    shop.run(f"INSERT INTO orders VALUES (1, 1, '{ADA}'), (2, 2, '{BOB}')")
    shop.declare(USERS, ORDERS | {"columns": {"user_id": "Nullify", "email": "Erased"}})
    shop.api.person(id="1", identifiers={"email": "ada@before.example"})
    shop.api.ok("PATCH", "/subjects/1", {"identifiers": {"email": ADA}})
    assert [outcome_of(shop.erase(id)) for id in (2, 1)] == ["Erased", "Erased"]


@pytest.mark.parametrize(
    ("members", "zed"),
    [
        (MEMBERS, "UPDATE users SET email = NULL"),
        (USERS, "UPDATE users SET email = NULL"),
        (MEMBERS | {"columns": {"email": "Nullify"}}, "UPDATE users SET email = NULL"),
        (MEMBERS, "DELETE FROM users"),
        (USERS, "DELETE FROM users"),
    ],
    ids=["listed", "identifying", "masked", "gone", "gone from an identifying table"],
)
def test_rows_that_have_only_their_id_stay_when_their_address_is_under_another(embedded, database, members, zed):
    shop = Shop(embedded, database)
    shop.run(f"{FORUM} {zed} WHERE id = 1")
    # A gift from Zed.
    shop.run(f"CREATE TABLE orders (user_id int, email varchar(60)); INSERT INTO orders VALUES (1, '{ADA}')")
    shop.api.person(id="1", identifiers={"email": ADA})
    shop.declare(members, POSTS, ORDERS, name="forum")
    assert "by zed" not in shop.export(1).text
    request = shop.erase(1)
    assert (target(request).get("needs_confirmation"), len(bodies(database))) == (True, 3)


@pytest.mark.parametrize("answer", ["confirm", "ownIds"])
def test_staff_can_say_that_they_are_of_an_account_that_the_person_had_before(embedded, database, answer):
    shop = Shop(embedded, database)
    shop.run(f"{FORUM} DELETE FROM users WHERE id = 1")
    shop.api.person(id="1", identifiers={"email": ADA})
    shop.declare(MEMBERS, POSTS, name="forum")
    request = shop.erase(1)
    assert len(bodies(database)) == 3
    if answer == "confirm":
        shop.confirm(request, "forum")
    else:
        shop.declare(MEMBERS, POSTS, name="forum", own_ids=False)
    assert (outcome_of(shop.finished(request)), bodies(database)) == ("Erased", ["by ada", "by bob"])


def test_a_relatives_account_with_the_same_address_does_not_stop_the_second_look(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run(f"""{FORUM} UPDATE users SET email = '{ADA}' WHERE id = 1;
        CREATE FUNCTION farewell() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN INSERT INTO posts VALUES (9, OLD.id, 'has left'); RETURN OLD; END $$;
        CREATE TRIGGER farewell AFTER DELETE ON users FOR EACH ROW EXECUTE FUNCTION farewell();
    """)
    shop.api.person(id="2", identifiers={"email": ADA})
    shop.declare(MEMBERS, POSTS, name="forum")
    assert (outcome_of(shop.erase(2)), bodies(postgres)) == ("Erased", ["by zed", "by bob"])
