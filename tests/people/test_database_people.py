"""Telling one person from another in a database whose rows change hands, and whose people share things."""

import pytest
from harness.product import condition
from harness.services import Hook
from harness.shop import USERS, Shop, name_of, outcome_of
from harness.targets import declare, webhook

ADA = "ada@example.com"
UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
CONTACTS = {"identifierColumns": {"email": "email", "phone": "phone"}}
CY_TAKES_THE_ID = "UPDATE users SET email = 'cy@example.com', phone = '5550199' WHERE id = 1"
ADA_MOVES = """
    UPDATE users SET email = 'new@example.com' WHERE id = 1; INSERT INTO orders VALUES (NULL, 'new@example.com', NULL)
"""


@pytest.fixture
def shop(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run("""
        CREATE TABLE users (id int PRIMARY KEY, email text, phone text);
        CREATE TABLE orders (user_id int, email text, phone text);
        INSERT INTO users VALUES (1, 'ada@example.com', '5550101'), (2, 'bob@example.com', '5550102');
    """)
    shop.declare(USERS | CONTACTS, {"name": "orders", "subjectColumn": "user_id"} | CONTACTS)
    return shop


def after_grace(shop, person, meanwhile):
    id = shop.ask(person, grace_period="1d")
    shop.run(meanwhile)
    shop.api.ok("PATCH", f"/data-requests/{id}", {"grace_period": "1s"})
    return shop.settled(id)


def after_preview(shop, person, meanwhile):
    id = shop.preview(person)["id"]
    shop.run(meanwhile)
    shop.api.ok("POST", f"/data-requests/{id}/confirm")
    return shop.settled(id)


def asks(request):
    return [target["name"] for target in request["targets"] if target.get("needs_confirmation")]


@pytest.mark.parametrize(
    "later, meanwhile",
    [
        (after_grace, "DELETE FROM users WHERE id = 1"),
        (after_grace, ADA_MOVES),
        (after_preview, "UPDATE users SET phone = NULL WHERE id = 1"),
    ],
)
def test_the_names_that_a_table_had_when_they_asked_and_those_it_has_later_all_count(shop, later, meanwhile):
    shop.run(f"INSERT INTO orders VALUES (NULL, '{ADA}', NULL), (NULL, NULL, '5550101')")
    assert (outcome_of(later(shop, 1, meanwhile)), shop.sql("SELECT * FROM orders")) == ("Erased", [])


@pytest.mark.parametrize("later", [after_grace, after_preview])
def test_an_id_that_has_other_identifiers_since_is_asked_about_in_every_target(shop, later):
    hook = Hook()
    declare(shop.site, webhook("crm", hook.url))
    shop.run(f"INSERT INTO orders VALUES (NULL, '{ADA}', NULL), (NULL, 'cy@example.com', NULL)")
    id = later(shop, ADA, CY_TAKES_THE_ID)["id"]
    request = shop.api.request_when(id, lambda request: asks(request) == ["crm", "shop"])
    assert (len(shop.sql("SELECT * FROM users")), hook.got("subject.erase")) == (2, [])

    assert (outcome_of(shop.finished(shop.confirm(request))), len(hook.got("subject.erase"))) == ("Erased", 1)
    assert (shop.sql("SELECT id FROM users"), shop.sql("SELECT * FROM orders")) == (["2"], [])


@pytest.mark.parametrize("person", [ADA, 1])
def test_a_second_database_that_counts_its_own_ids_gives_up_no_stranger(shop, postgres_server, person):
    with postgres_server.database() as forum:
        forum.run(
            "CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (1, 'zed@example.com')"
        )
        shop.declare(USERS, name="forum", url=forum.url)
        assert "zed@" not in shop.export(person).text
        assert "forum" in asks(shop.erase(person)) and forum.sql("SELECT id FROM users") == ["1"]


def test_an_address_that_is_out_of_date_in_efface_alone_troubles_nobody(shop):
    shop.api.person("NEWS", id="1", identifiers={"email": "old@example.com"})
    assert (outcome_of(shop.erase(1)), shop.sql("SELECT id FROM users")) == ("Erased", ["2"])


@pytest.mark.parametrize("person", ["guest@example.com", 1])
def test_a_request_from_before_an_erasure_spares_whoever_has_the_name_now(shop, person):
    shop.run("INSERT INTO orders VALUES (NULL, 'guest@example.com', NULL)")
    assert outcome_of(shop.erase(person)) == "Erased"
    shop.run("DELETE FROM users; INSERT INTO users VALUES (1, 'guest@example.com', NULL)")
    request = shop.erase(person, received_at="2020-01-01T00:00:00Z")
    assert (condition(request, "Stalled")["reason"], shop.sql("SELECT id FROM users")) == ("SubjectRecreated", ["1"])


@pytest.mark.parametrize("person", [ADA, {"type": "phone", "value": "5550177"}])
def test_an_order_with_their_phone_and_another_address_is_asked_about(shop, person):
    shop.run("""
        INSERT INTO orders VALUES (NULL, 'al@example.com', '5550101'),
                                  (NULL, 'al@example.com', '5550177'), (NULL, 'di@example.com', '5550177')
    """)
    assert "al@" not in shop.export(person).text
    assert asks(shop.erase(person)) == ["shop"] and len(shop.sql("SELECT * FROM orders")) == 3


@pytest.mark.parametrize(
    "rows",
    [
        "INSERT INTO orders VALUES (NULL, 'bob@example.com', '5550101')",
        "INSERT INTO orders VALUES (NULL, NULL, '5550101'); UPDATE users SET phone = '5550101'",
    ],
)
def test_no_confirmation_erases_what_may_be_of_someone_who_is_held(shop, rows):
    shop.run(rows)
    shop.hold(subjectId="2")
    request = shop.erase(ADA, confirm_targets=["shop"])
    assert outcome_of(request) == "ErasedExceptRetained"
    assert (shop.sql("SELECT id FROM users"), len(shop.sql("SELECT * FROM orders"))) == (["2"], 1)
    shop.release(subjectId="2")
    assert (outcome_of(shop.finished(request)), shop.sql("SELECT * FROM orders")) == ("Erased", [])


def test_a_service_is_not_told_to_erase_by_the_phone_of_someone_who_is_held(shop):
    hook = Hook()
    hook.script = lambda _, event: (200, {}, {"status": "done", "count": int("5550101" in str(event["data"]))})
    declare(shop.site, webhook("crm", hook.url))
    shop.run("UPDATE users SET phone = '5550101'")
    shop.hold(subjectId="2")
    assert outcome_of(shop.erase(ADA, confirm_targets=["crm"])) == "ErasedExceptRetained"
    assert hook.got("subject.erase") and "5550101" not in str(hook.got("subject.erase"))


@pytest.mark.parametrize(
    "stored, held, asked", [(UUID, UUID.upper(), ADA), (UUID, UUID, UUID.upper()), ("Ada", "aDA", ADA)]
)
def test_a_hold_binds_in_any_spelling_of_its_id(embedded, mariadb, stored, held, asked):
    shop = Shop(embedded, mariadb)
    shop.run(f"""
        CREATE TABLE users (id varchar(36) PRIMARY KEY, email text); INSERT INTO users VALUES ('{stored}', '{ADA}');
        CREATE TABLE leads (email text); INSERT INTO leads VALUES ('{ADA}');
    """)
    shop.declare(USERS, {"name": "leads", "identifierColumns": {"email": "email"}})
    shop.hold(subjectId=held)
    before = mariadb.dump()
    assert (outcome_of(shop.erase(asked)), mariadb.dump()) == ("ErasedExceptRetained", before)


def test_attesting_or_waiving_the_table_that_knows_them_gets_round_no_hold(shop, postgres_server):
    with postgres_server.database() as forum:
        forum.run("CREATE TABLE members (email text); INSERT INTO members VALUES ('bob@example.com')")
        shop.declare({"name": "members", "identifierColumns": {"email": "email"}}, name="forum", url=forum.url)
        shop.hold(subjectId="2")
        request = shop.erase("bob@example.com", attest_targets=[{"name": "shop"}])
        assert (outcome_of(request), forum.sql("SELECT count(*) FROM members")) == ("ErasedExceptRetained", ["1"])

        shop.run("ALTER TABLE users RENAME TO people")
        ask = {"subject_identifier": name_of("cy@example.com"), "confirm_deletion": True, "waive_targets": ["shop"]}
        assert shop.api.refusal("POST", "/data-requests/delete", ask)[0] == 503


def test_a_table_that_is_attested_still_leads_to_effaces_own_records(shop):
    shop.api.person("NEWS", id="1")
    assert shop.erase(ADA, attest_targets=[{"name": "shop"}])["records"]["purged"] == 1


def test_effaces_own_records_stay_while_two_databases_disagree_whose_the_id_is(shop, postgres_server):
    with postgres_server.database() as forum:
        forum.run("CREATE TABLE users (id int, email text); INSERT INTO users VALUES (1, 'zed@example.com')")
        shop.declare(USERS, name="forum", url=forum.url)
        shop.api.person("NEWS", id="1")
        assert condition(shop.erase("zed@example.com"), "Stalled")["reason"] == "Ambiguous"
        assert shop.api.get("/subjects/1/records/news")["value"] == "a value"


def test_a_request_ends_by_itself_if_the_rows_have_gone_meanwhile(shop):
    waiting = shop.ask(ADA, grace_period="1d")
    assert outcome_of(shop.erase(ADA)) == "Erased"
    shop.api.ok("PATCH", f"/data-requests/{waiting}", {"grace_period": "1s"})
    assert outcome_of(shop.settled(waiting)) == "AlreadyErased"
    assert outcome_of(after_grace(shop, 2, "DELETE FROM users")) == "NothingHeld"


def test_the_next_owner_of_an_address_is_not_given_what_is_kept_under_it(shop):
    shop.run(f"INSERT INTO orders VALUES (NULL, '{ADA}', 'kept')")
    shop.declare(USERS, {"name": "orders", "subjectColumn": "user_id", "purpose": "INVOICES"} | CONTACTS)
    shop.hold(subjectId="1", purposes=["INVOICES"])
    assert outcome_of(shop.erase(ADA)) == "ErasedExceptRetained"
    shop.run(f"INSERT INTO users VALUES (3, '{ADA}', NULL); INSERT INTO orders VALUES (3, NULL, 'new')")
    assert [row["phone"] for row in shop.exported_rows(ADA)["orders"]] == ["new"]


def test_nor_is_someone_who_signs_up_with_the_address_of_a_guest_whose_rows_are_kept(shop):
    guest = "guest@example.com"
    shop.run(f"INSERT INTO orders VALUES (NULL, '{guest}', 'kept')")
    shop.declare(USERS, {"name": "orders", "subjectColumn": "user_id", "purpose": "INVOICES"} | CONTACTS)
    shop.hold(purposes=["INVOICES"])
    request = shop.erase(guest)
    assert outcome_of(request) == "ErasedExceptRetained"
    shop.run(f"INSERT INTO users VALUES (3, '{guest}', NULL); INSERT INTO orders VALUES (3, NULL, 'new')")
    assert [row["phone"] for row in shop.exported_rows(3)["orders"]] == ["new"]


@pytest.mark.parametrize("held", [{"subjectId": "1"}, {"subjectIdentifier": {"type": "phone", "value": "5550101"}}])
def test_a_hold_keeps_the_rows_under_an_address_that_its_person_gives_up(shop, held):
    shop.run(f"INSERT INTO orders VALUES (NULL, '{ADA}', NULL)")
    shop.hold(**held)
    shop.run(f"UPDATE users SET email = 'new@example.com' WHERE id = 1; INSERT INTO users VALUES (3, '{ADA}', NULL)")
    request = shop.erase(3)
    assert (outcome_of(request), shop.sql("SELECT email FROM orders")) == ("ErasedExceptRetained", [ADA])
    shop.release(**held)
    assert outcome_of(shop.finished(request)) == "Erased"


def test_a_guest_who_is_found_is_not_said_to_be_unknown(shop):
    shop.run("INSERT INTO orders VALUES (NULL, 'guest@example.com', NULL)")
    assert not shop.preview("guest@example.com").get("warnings")
    assert "No subject is known" in shop.preview("nobody@example.com")["warnings"][0]


def test_a_hold_says_when_it_cannot_learn_its_persons_addresses_and_soon_tries_again(shop):
    def says(status):
        return condition(status, "Ready").get("message", "")

    shop.run(f"INSERT INTO orders VALUES (NULL, '{ADA}', NULL); ALTER TABLE users RENAME TO away")
    shop.hold(subjectId="1")
    assert "An identifying table cannot be asked" in says(shop.site.status_when("legalholds", "case", says))
    shop.run("ALTER TABLE away RENAME TO users")
    shop.site.status_when("legalholds", "case", lambda status: "cannot be asked" not in says(status))
    shop.run(f"UPDATE users SET email = 'new@example.com' WHERE id = 1; INSERT INTO users VALUES (3, '{ADA}', NULL)")
    assert (outcome_of(shop.erase(3)), shop.sql("SELECT email FROM orders")) == ("ErasedExceptRetained", [ADA])
