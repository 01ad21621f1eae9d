"""Which rows of a database are a person's, and what becomes of them. Each test runs on both servers if it can."""

import csv
import io
import json
import zipfile
from decimal import Decimal

import pytest
from harness.product import condition
from harness.shop import USERS, Shop, counts, outcome_of

PEOPLE = """
    CREATE TABLE users (id int PRIMARY KEY, email varchar(60) UNIQUE, phone varchar(20), password varchar(60));
    INSERT INTO users VALUES (1, 'Ada@Example.com', '555 0101', 'ada-hash'), (2, 'bob@example.com', '555 0102', 'x');
"""
ORDERS = """
    CREATE TABLE addresses (id int PRIMARY KEY, street varchar(20));
    CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id), guest_email varchar(60),
                         address_id int REFERENCES addresses (id));
    CREATE TABLE order_lines (order_id int NOT NULL REFERENCES orders (id), n int, PRIMARY KEY (order_id, n));
    INSERT INTO addresses VALUES (1, 'Own St'), (2, 'Shared St'), (3, 'Guest St');
    INSERT INTO orders VALUES (1, 1, NULL, 1), (2, 1, NULL, 2), (3, 2, 'ada@example.com', 2),
                              (4, NULL, 'ADA@example.com ', 3), (5, NULL, 'cy@example.com', NULL);
    INSERT INTO order_lines VALUES (1, 1), (1, 2), (3, 1), (4, 1), (5, 1);
"""
ORDER_TABLES = [
    {"name": "orders", "subjectColumn": "user_id", "identifierColumns": {"guest_email": "email"}},
    {"name": "order_lines", "through": {"table": "orders"}},
    {"name": "addresses", "through": {"table": "orders", "column": "id", "equals": "address_id"}},
]
NEWSLETTER = {"name": "newsletter", "identifierColumns": {"address": "email"}}


@pytest.mark.parametrize("name", ["ada@example.com", 1])
def test_rows_go_by_id_by_address_and_through_other_rows_and_nobody_elses_do(shop, name):
    shop.run(PEOPLE + ORDERS + "CREATE TABLE newsletter (address varchar(60));")
    shop.run("INSERT INTO newsletter VALUES ('ada@example.com'), ('ada@example.com'), ('adá@example.com'), (NULL)")
    shop.declare(USERS, *ORDER_TABLES, NEWSLETTER)
    deleted = {"users": 1, "orders": 3, "order_lines": 3, "addresses": 2, "newsletter": 2}
    expected, before = {table: (rows, 0, 0) for table, rows in deleted.items()}, shop.database.dump()

    assert counts(shop.preview(name)["targets"][0]) == expected
    assert {table: len(rows) for table, rows in shop.exported_rows(name).items()} == deleted
    assert shop.database.dump() == before

    request = shop.erase(name)
    assert (outcome_of(request), counts(request["targets"][0]), request["targets"][0]["erased"]) == (
        "Erased",
        expected,
        11,
    )
    assert shop.sql("SELECT id FROM orders ORDER BY 1") == ["3", "5"]
    assert shop.sql("SELECT order_id FROM order_lines ORDER BY 1") == ["3", "5"]
    assert shop.sql("SELECT street FROM addresses") == ["Shared St"]
    assert sorted(shop.sql("SELECT address FROM newsletter")) == ["", "adá@example.com"]
    shop.run("UPDATE orders SET guest_email = NULL")
    again = shop.erase("ada@example.com")
    assert (outcome_of(again), again["subject_ref"]) == ("AlreadyErased", shop.api.ref("1"))


def test_a_guest_is_erased_by_address_and_a_stranger_is_not_found(shop):
    shop.run(PEOPLE + ORDERS)
    shop.declare(USERS, *ORDER_TABLES)
    assert sorted(shop.exported_rows("cy@example.com")) == ["order_lines", "orders"]
    request = shop.erase("cy@example.com")
    assert (outcome_of(request), counts(request["targets"][0])) == (
        "Erased",
        {"orders": (1, 0, 0), "order_lines": (1, 0, 0)},
    )
    assert condition(shop.erase("nobody@example.com"), "Stalled")["reason"] == "SubjectNotFound"
    assert outcome_of(shop.erase("nobody@example.com", allow_missing=True)) == "NothingHeld"
    ask = {"subject_identifier": {"type": "email", "value": "nobody@example.com"}}
    assert shop.api.refusal("POST", "/data-requests/export", ask)[0] == 404


def test_a_table_that_no_name_can_be_looked_for_in_makes_the_outcome_partial(shop):
    shop.run(
        PEOPLE + "CREATE TABLE newsletter (address varchar(60)); INSERT INTO newsletter VALUES ('ada@example.com')"
    )
    shop.declare({"name": "users", "subjectColumn": "id"}, NEWSLETTER)
    request = shop.erase(1)
    (target,) = request["targets"]
    assert (outcome_of(request), target["state"], target["unasked"], target["erased"]) == (
        "Partial",
        "Skipped",
        ["newsletter"],
        1,
    )

    shop.declare({"name": "users", "subjectColumn": "id"})
    for id in ["sub_2", "002"]:
        request = shop.erase(shop.api.person(id=id))
        assert (outcome_of(request), request["targets"][0]["state"]) == ("Partial", "Skipped")
    assert shop.sql("SELECT id FROM users") == ["2"]


def test_an_id_is_compared_as_its_columns_type_does(shop):
    uuid = "6ccd780c-baba-1026-9564-5b8c656024db"
    if shop.database.is_postgres:
        shop.run("CREATE SCHEMA extra; CREATE EXTENSION citext SCHEMA extra; CREATE DOMAIN handle AS extra.citext")
    loose = "handle" if shop.database.is_postgres else "varchar(40)"
    shop.run(
        f"CREATE TABLE names (id {loose}); CREATE TABLE padded (id char(40)); CREATE TABLE uuids (id uuid PRIMARY KEY)"
    )
    shop.run("INSERT INTO names VALUES ('Ada'), ('adá'), ('Bob'); INSERT INTO padded VALUES ('ada'), ('adam')")
    shop.run(f"INSERT INTO uuids VALUES ('{uuid}')")
    shop.declare(*({"name": name, "subjectColumn": "id"} for name in ["names", "padded", "uuids"]))
    assert counts(shop.erase("ada")["targets"][0]) == {"names": (1, 0, 0), "padded": (1, 0, 0)}
    assert counts(shop.erase(uuid.replace("-", "").upper())["targets"][0]) == {"uuids": (1, 0, 0)}

    shop.api.person(id="Bob")
    assert shop.erase("bob")["targets"][0]["needs_confirmation"]
    assert sorted(shop.sql("SELECT id FROM names")) == ["Bob", "adá"]


def test_masks_fit_unique_columns_and_leave_null_alone(shop):
    shop.run(PEOPLE + "UPDATE users SET password = NULL WHERE id = 2")
    shop.declare(USERS | {"columns": {"email": "Erased", "phone": "Nullify", "password": "Hash"}})
    for person in ["ada@example.com", "bob@example.com"]:
        assert counts(shop.erase(person)["targets"][0]) == {"users": (0, 1, 0)}
    ada, bob = shop.database.dump()["users"]
    assert ada["email"] != bob["email"] and ada["email"].startswith("*ERASED*") and bob["email"].startswith("*ERASED*")
    assert (ada["phone"], ada["password"][:7], len(ada["password"]), bob["password"]) == (None, "efface:", 39, None)
    assert (outcome_of(shop.erase(1)), shop.database.dump()["users"]) == ("AlreadyErased", [ada, bob])


def test_another_persons_row_is_unlinked_or_else_goes_only_when_a_person_says_so(shop):
    shop.run(f"""{PEOPLE}
        CREATE TABLE reviews (id int PRIMARY KEY, user_id int REFERENCES users (id),
            moderated_by int REFERENCES users (id));
        CREATE TABLE votes (review_id int NOT NULL REFERENCES reviews (id), user_id int NOT NULL REFERENCES users (id));
        CREATE TABLE replies (id int PRIMARY KEY, review_id int REFERENCES reviews (id) ON DELETE CASCADE, user_id int);
        INSERT INTO reviews VALUES (1, 1, 2), (2, 2, 1);
        INSERT INTO votes VALUES (1, 2), (2, 1), (2, 2);
        INSERT INTO replies VALUES (1, 1, 2), (2, 1, 1);
    """)
    children = [
        {"name": name, "subjectColumn": "user_id", "through": {"table": "reviews"}} for name in ["votes", "replies"]
    ]
    moderated = {"name": "reviews", "subjectColumn": "moderated_by", "columns": {"moderated_by": "Nullify"}}
    shop.declare(USERS, {"name": "reviews", "subjectColumn": "user_id"}, moderated, *children)
    assert [row["id"] for row in shop.exported_rows(1)["reviews"]] == [1]
    before, request = shop.database.dump(), shop.erase(1)
    assert "votes" in request["targets"][0]["message"] and request["targets"][0]["needs_confirmation"]
    assert shop.database.dump() == before and request["targets"][0]["erased"] == 0

    (target,) = shop.confirm(request)["targets"]
    assert counts(target) == {"users": (1, 0, 0), "reviews": (1, 1, 0), "votes": (1, 0, 0), "replies": (1, 1, 0)}
    assert [table.get("others_deleted") for table in target["tables"] if table["name"] == "votes"] == [1]
    assert [shop.sql(f"SELECT * FROM {table}") for table in ["reviews", "votes", "replies"]] == [
        ["2|2|"],
        ["2|2"],
        ["1||2"],
    ]


def test_a_phone_that_a_family_shares_is_not_used_unasked(shop):
    shop.run(PEOPLE + "UPDATE users SET phone = '555 0101'; CREATE TABLE texts (id int PRIMARY KEY, phone varchar(20))")
    shop.run("INSERT INTO texts VALUES (1, '555-0101')")
    users = USERS | {"identifierColumns": {"email": "email", "phone": "phone"}}
    shop.declare(users, {"name": "texts", "identifierColumns": {"phone": "phone"}})
    assert condition(shop.erase({"type": "phone", "value": "5550101"}), "Stalled")["reason"] == "Ambiguous"
    exported = shop.export("ada@example.com").json()["other_stores"]
    assert [item["value"]["table"] if "value" in item else "a note" for item in exported] == ["users", "a note"]

    request = shop.erase("ada@example.com")
    assert request["targets"][0]["needs_confirmation"]
    assert (shop.sql("SELECT id FROM users"), shop.sql("SELECT id FROM texts")) == (["2"], ["1"])
    assert counts(shop.confirm(request)["targets"][0]) == {"users": (1, 0, 0), "texts": (1, 0, 0)}
    assert shop.sql("SELECT id FROM users") == ["2"]


def test_odd_names_self_references_cycles_and_partitions_are_ordinary(shop):
    parts = (
        "PARTITION BY HASH (user_id); CREATE TABLE even PARTITION OF visits FOR VALUES WITH (MODULUS 2, REMAINDER 0);"
        "CREATE TABLE odd PARTITION OF visits FOR VALUES WITH (MODULUS 2, REMAINDER 1)"
        if shop.database.is_postgres
        else "PARTITION BY HASH (user_id) PARTITIONS 2"
    )
    shop.run(f"""{PEOPLE}
        CREATE TABLE "My ""$1` ?list" ("Key" int PRIMARY KEY, "user id" int REFERENCES users (id), "order" int);
        ALTER TABLE "My ""$1` ?list" ADD FOREIGN KEY ("order") REFERENCES "My ""$1` ?list" ("Key");
        ALTER TABLE users ADD favourite int;
        ALTER TABLE users ADD FOREIGN KEY (favourite) REFERENCES "My ""$1` ?list" ("Key");
        INSERT INTO "My ""$1` ?list" VALUES (1, 1, NULL), (2, NULL, 1), (3, NULL, 2), (4, 2, 3);
        UPDATE users SET favourite = 3;
        CREATE TABLE visits (user_id int, email varchar(60)) {parts};
        INSERT INTO visits VALUES (1, NULL), (1, NULL), (2, NULL);
    """)
    odd = 'My "$1` ?list'
    lists = {"name": odd, "subjectColumn": "user id", "through": {"table": odd}}
    assert "uncovered" not in shop.declare(USERS, lists, {"name": "visits", "subjectColumn": "user_id"})
    assert counts(shop.erase(1)["targets"][0]) == {"users": (1, 1, 0), odd: (3, 1, 0), "visits": (2, 0, 0)}
    left = shop.database.dump()
    assert (left[odd], left["users"][0]["favourite"]) == ([{"Key": 4, "user id": 2, "order": None}], None)


def test_an_export_keeps_types_and_leaves_out_secrets(shop):
    binary, bytes_ = ("bytea", "'\\x00ff'") if shop.database.is_postgres else ("blob", "x'00ff'")
    shop.run(f"""{PEOPLE}
        CREATE TABLE "../facts" (user_id int, big bigint, price decimal(30, 10), day date, data json, raw {binary},
            note text);
        INSERT INTO "../facts" VALUES (1, -9007199254740993, 12345678901234567890.0123456789, '2024-02-29',
                                       '{{"a": [1]}}', {bytes_}, '=1+1 é😀');
    """)
    shop.declare(USERS | {"secretColumns": ["password"]}, {"name": "../facts", "subjectColumn": "user_id"})
    archive = zipfile.ZipFile(io.BytesIO(shop.export("ada@example.com", "zip").content))
    items = json.loads(archive.read("data.json"), parse_float=Decimal)["other_stores"]
    assert {item["value"]["table"]: item["value"]["row"] for item in items} == {
        "users": {"id": 1, "email": "Ada@Example.com", "phone": "555 0101"},
        "../facts": {
            "user_id": 1,
            "big": -9007199254740993,
            "price": Decimal("12345678901234567890.0123456789"),
            "day": "2024-02-29",
            "data": {"a": [1]},
            "raw": "\\x00ff",
            "note": "=1+1 é😀",
        },
    }
    assert sorted(name for name in archive.namelist() if "/" in name) == [
        "tables/shop/_facts.csv",
        "tables/shop/users.csv",
    ]
    (row,) = csv.DictReader(io.StringIO(archive.read("tables/shop/_facts.csv").decode("utf-8-sig")))
    assert (row["big"], row["note"]) == ("-9007199254740993", "'=1+1 é😀")
    assert not any(b"ada-hash" in archive.read(name) for name in archive.namelist())


def test_an_export_has_cells_that_together_or_in_hex_are_larger_than_the_servers_packets(shop):
    binary, text = ("bytea", "text") if shop.database.is_postgres else ("longblob", "longtext CHARACTER SET latin1")
    filled = "convert_to(repeat('z', 9000000), 'UTF8')" if shop.database.is_postgres else "repeat('z', 9000000)"
    letter = "'é'" if shop.database.is_postgres else "_latin1 x'e9'"
    shop.run(f"CREATE TABLE files (user_id int, content {binary}, notes {text})")
    shop.run(f"INSERT INTO files VALUES (1, {filled}, repeat({letter}, 9000000))")
    shop.declare({"name": "files", "subjectColumn": "user_id"})
    (row,) = shop.exported_rows(1)["files"]
    are_whole = row["content"] == "\\x" + "7a" * 9_000_000, row["notes"] == "é" * 9_000_000
    assert are_whole == (True, True)


def test_a_trigger_can_neither_hide_a_row_nor_leave_a_copy(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run(f"""{PEOPLE}
        CREATE TABLE history (user_id int, email text);
        CREATE FUNCTION copy() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN INSERT INTO history VALUES (OLD.id, OLD.email); RETURN CASE WHEN OLD.id = 1 THEN OLD END; END $$;
        CREATE TRIGGER copy BEFORE DELETE ON users FOR EACH ROW EXECUTE FUNCTION copy();
    """)
    shop.declare(USERS, {"name": "history", "subjectColumn": "user_id"})
    assert counts(shop.erase(1)["targets"][0]) == {"users": (1, 0, 0), "history": (1, 0, 0)}
    assert "were still there" in shop.trouble(shop.ask(2))
    assert (shop.sql("SELECT id FROM users"), shop.sql("SELECT * FROM history")) == (["2"], [])


def test_an_id_that_two_people_have_erases_and_exports_neither(shop):
    shop.run("CREATE TABLE users (tenant int, id int, email varchar(60), PRIMARY KEY (tenant, id))")
    shop.run("INSERT INTO users VALUES (1, 1, 'ada@example.com'), (2, 1, 'bob@example.com')")
    assert any("users.id is not unique" in warning for warning in shop.declare(USERS)["warnings"])
    assert "bob@" not in shop.export("ada@example.com").text
    assert shop.erase("ada@example.com")["targets"][0]["needs_confirmation"]
    assert len(shop.sql("SELECT * FROM users")) == 2


@pytest.mark.parametrize(
    "replies, row",
    [
        ("(post_id int NOT NULL REFERENCES posts (id), user_id int, email varchar(60))", "1, NULL, 'cy@example.com'"),
        ("(post_id int REFERENCES posts (id), user_id int, email text, CHECK (post_id IS NOT NULL))", "1, 2, NULL"),
    ],
)
def test_a_guests_reply_or_one_that_a_constraint_ties_to_their_post_is_asked_about(shop, replies, row):
    shop.run(f"""{PEOPLE}
        CREATE TABLE posts (id int PRIMARY KEY, user_id int); CREATE TABLE replies {replies};
        INSERT INTO posts VALUES (1, 1); INSERT INTO replies VALUES ({row});
    """)
    found = {"subjectColumn": "user_id", "identifierColumns": {"email": "email"}, "through": {"table": "posts"}}
    shop.declare(USERS, {"name": "posts", "subjectColumn": "user_id"}, {"name": "replies"} | found)
    assert "replies" not in shop.exported_rows(1)
    request = shop.erase(1)
    assert request["targets"][0]["needs_confirmation"] and shop.sql("SELECT post_id FROM replies") == ["1"]
    assert (outcome_of(shop.confirm(request)), shop.sql("SELECT * FROM replies")) == ("Erased", [])


def test_a_mask_differs_where_a_unique_column_is_generated_from_it(shop):
    shop.run("""
        CREATE TABLE users (id int PRIMARY KEY, email varchar(60),
                            plain varchar(60) GENERATED ALWAYS AS (lower(email)) STORED UNIQUE);
        INSERT INTO users (id, email) VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
    """)
    shop.declare(USERS | {"columns": {"email": "Erased"}})
    assert [outcome_of(shop.erase(id)) for id in (1, 2)] == ["Erased", "Erased"]


def test_one_row_of_thousands_that_a_trigger_puts_back_is_seen(embedded, mariadb):
    shop = Shop(embedded, mariadb)
    shop.run(f"""{PEOPLE}
        CREATE TABLE visits (id int PRIMARY KEY, user_id int REFERENCES users (id));
        INSERT INTO visits SELECT seq, 1 FROM seq_1_to_6000; INSERT INTO visits SELECT seq, 2 FROM seq_6001_to_12000;
        CREATE TRIGGER back AFTER DELETE ON users FOR EACH ROW
            INSERT INTO visits SELECT 7, NULL FROM dual WHERE OLD.id = 1
    """)
    shop.declare(USERS, {"name": "visits", "subjectColumn": "user_id"})
    assert "were still there" in shop.trouble(shop.ask(1))
    assert counts(shop.erase(2)["targets"][0])["visits"] == (6000, 0, 0)
    assert shop.sql("SELECT count(*) FROM visits") == ["6000"]


def test_keys_at_the_edge_of_their_types_find_their_own_rows_and_no_others(shop):
    wide = "decimal(20)" if shop.database.is_postgres else "bigint unsigned"
    single = "real" if shop.database.is_postgres else "float"
    shop.run(f"""{PEOPLE}
        CREATE TABLE trips (id {wide} PRIMARY KEY, user_id int);
        CREATE TABLE points (trip_id {wide}, lat {single});
        CREATE TABLE tags (lat {single});
        INSERT INTO trips VALUES ({2**64 - 2}, 1), ({2**63 - 1}, 2);
        INSERT INTO points VALUES ({2**64 - 2}, 51.50735), ({2**63 - 1}, 51.50741);
        INSERT INTO tags VALUES (51.50735), (51.50741);
    """)
    shop.declare(
        {"name": "trips", "subjectColumn": "user_id"},
        {"name": "points", "through": {"table": "trips", "column": "trip_id", "equals": "id"}},
        {"name": "tags", "through": {"table": "points", "column": "lat", "equals": "lat"}},
    )
    assert shop.exported_rows(1) == {
        "trips": [{"id": 2**64 - 2, "user_id": 1}],
        "points": [{"trip_id": 2**64 - 2, "lat": 51.50735}],
        "tags": [{"lat": 51.50735}],
    }
    assert counts(shop.erase(1)["targets"][0]) == dict.fromkeys(["trips", "points", "tags"], (1, 0, 0))
    assert shop.sql("SELECT user_id FROM trips") == ["2"]
    assert [shop.sql(f"SELECT count(*) FROM {table} WHERE lat > 51.50738") for table in ["points", "tags"]] == [
        ["1"]
    ] * 2
    assert [len(shop.database.dump()[table]) for table in ["points", "tags"]] == [1, 1]


def test_an_id_that_a_columns_character_set_lacks_is_not_in_it(shop):
    narrow = "" if shop.database.is_postgres else "CHARACTER SET latin1"
    shop.run(f"""
        CREATE TABLE names (id varchar(30)); CREATE TABLE logins (id varchar(30) {narrow});
        INSERT INTO names VALUES ('łukasz'); INSERT INTO logins VALUES ('?ukasz');
    """)
    shop.declare(*({"name": name, "subjectColumn": "id"} for name in ["names", "logins"]))
    assert shop.exported_rows("łukasz") == {"names": [{"id": "łukasz"}]}
    assert counts(shop.erase("łukasz")["targets"][0]) == {"names": (1, 0, 0)}


def test_a_table_and_one_that_inherits_from_it_count_each_row_once(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run("""
        CREATE TABLE logins (user_id int, token text);
        CREATE TABLE logins_new (device text) INHERITS (logins); CREATE TABLE logins_old () INHERITS (logins);
        INSERT INTO logins VALUES (1, 'x'); INSERT INTO logins_new VALUES (1, 'x', 'pad');
        INSERT INTO logins_old VALUES (1, 'x'), (2, 'x');
    """)
    logins, new, old = ({"name": name, "subjectColumn": "user_id"} for name in ["logins", "logins_new", "logins_old"])
    logins["secretColumns"] = ["token"]
    shop.declare(logins, new, old)
    own = {"user_id": 1}
    assert shop.exported_rows(1) == {"logins": [own], "logins_new": [own | {"device": "pad"}], "logins_old": [own]}
    assert list(counts(shop.erase(1)["targets"][0]).values()) == [(1, 0, 0)] * 3
    assert "list logins_old" in shop.refusal(logins, new)
    shop.declare(logins)
    assert counts(shop.erase(2)["targets"][0]) == {"logins": (1, 0, 0)}
