"""Rows of PostgreSQL and MariaDB that expire under a RetentionPolicy, from a manifests folder."""

from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from harness.expiry import VISITS, ExpiringShop, ago, tables_in, visits_policy
from harness.product import annotated, condition, eventually, resource
from harness.shop import USERS

ADDRESSES = {"name": "addresses", "through": {"table": "orders"}, "columns": {"street": "Nullify"}}


@pytest.fixture
def shop(embedded, database):
    return ExpiringShop(embedded, database)


def logged_runs(shop):
    events = shop.api.pages("/audit-events")
    return [event["details"] for event in events if event["event_type"] == "ROWS_EXPIRED"]


def test_the_first_use_waits_and_then_rows_go_as_the_clock_moves(shop):
    shop.add_visits([1, 2], 7, days=31)
    shop.add_visits([3], 7, days=25)
    shop.add_visits([4], "NULL", days=15)
    shop.run("""
        INSERT INTO visits VALUES (5, 7, NULL), (6, 7, '1970-01-01 00:00:00');
        CREATE TABLE clicks (id int PRIMARY KEY, visit_id int NOT NULL REFERENCES visits (id));
        INSERT INTO clicks VALUES (1, 1), (2, 1), (3, 3);
    """)
    tables = VISITS, {"name": "clicks", "through": {"table": "visits"}}
    shop.expire(*tables)
    question = shop.question(2)
    assert "clicks: 2 deleted; visits: 2 deleted" in question and question.endswith("efface.dev/confirm-expiry=yes")
    eventually(lambda: shop.site.metric("retention_unconfirmed") == 1)
    assert shop.ids() == [1, 2, 3, 4, 5, 6]

    shop.expire(*tables, confirm="yes")
    assert shop.run_of(2) == {"visits": {"deleted": 2, "undated": 1}, "clicks": {"deleted": 2}}
    assert (shop.ids(), shop.ids("clicks"), shop.site.metric("rows_expired_total")) == ([3, 4, 5, 6], [3], 4)

    shop.site.restart_in(days=6)
    assert shop.run_of(1)["clicks"] == {"deleted": 1} and shop.ids() == [4, 5, 6]
    shop.site.restart_in(days=400)
    eventually(lambda: len(logged_runs(shop)) == 3)
    assert (shop.ids(), [run["rows"] for run in logged_runs(shop)]) == ([5, 6], [4, 2, 1])
    shop.site.efface("audit", "verify")


def test_zones_dates_and_epoch_numbers_each_count_from_the_right_moment(shop):
    """In each table, row 1 is an hour past its time, and row 2 has an hour to go. A date has a day either way."""
    times = [ago(days=30, hours=hours).replace(tzinfo=UTC) for hours in (1, -1)]

    def on_the_wall(zone):
        return [f"'{time.astimezone(ZoneInfo(zone)):%F %T}'" for time in times]

    zoned = "timestamptz" if shop.database.is_postgres else "timestamp NULL"
    columns = {
        "utc": (shop.time, None, on_the_wall("UTC")),
        "tokyo": (shop.time, "Asia/Tokyo", on_the_wall("Asia/Tokyo")),
        "hawaii": (shop.time, "Pacific/Honolulu", on_the_wall("Pacific/Honolulu")),
        "zoned": (zoned, None, on_the_wall("Asia/Tokyo")),
        "seconds": ("bigint", None, [int(time.timestamp()) for time in times]),
        "millis": ("bigint", None, [1000 * int(time.timestamp()) for time in times]),
        "days": ("date", None, [f"'{ago(days=31):%F}'", f"'{ago(days=30, hours=-1):%F}'"]),
    }
    shop.run("SET TIME ZONE 'Asia/Tokyo'" if shop.database.is_postgres else "SET time_zone = '+09:00'")
    for name, (kind, _, (past, young)) in columns.items():
        shop.run(f"CREATE TABLE {name} (id int PRIMARY KEY, user_id int, at {kind})")
        shop.run(f"INSERT INTO {name} VALUES (1, 7, {past}), (2, 7, {young}), (3, 7, NULL)")
    shop.run("INSERT INTO seconds VALUES (4, 7, 0), (5, 7, 20240131)")
    tables = [VISITS | {"name": name} | ({"timeZone": zone} if zone else {}) for name, (_, zone, _) in columns.items()]
    shop.expire(*tables, confirm="yes")
    shop.run_of(len(columns))
    assert {name: shop.ids(name) for name in columns} == dict.fromkeys(columns, [2, 3]) | {"seconds": [2, 3, 4, 5]}


def test_a_row_is_masked_once_and_one_that_others_refer_to_stays_and_is_named(shop):
    shop.add_visits([1, 2], 7, days=40)
    shop.run(f"""
        CREATE TABLE orders (id int PRIMARY KEY, user_id int, at {shop.time}, address text, total int);
        INSERT INTO orders VALUES (1, 7, '{ago(days=40)}', 'Elm Road', 5), (2, 7, '{ago(days=4)}', 'Oak Road', 6);
        CREATE TABLE disputes (id int PRIMARY KEY, user_id int, visit_id int NOT NULL REFERENCES visits (id));
        INSERT INTO disputes VALUES (1, 8, 2);
    """)
    orders = VISITS | {"name": "orders", "columns": {"address": "Nullify", "user_id": "Nullify"}}
    shop.expire(VISITS, orders, {"name": "disputes", "subjectColumn": "user_id"}, confirm="yes")
    assert shop.run_of(2) == {"orders": {"masked": 1}, "visits": {"deleted": 1, "blocked": 1}}
    assert shop.sql("SELECT user_id, address, total FROM orders ORDER BY id") == ["||5", "7|Oak Road|6"]
    status = shop.status_when(lambda status: status["expiry"].get("overdue"))
    assert (status["expiry"]["rowsDue"], shop.ids(), shop.ids("disputes")) == (0, [2], [1])
    assert any("rows of disputes refer to them" in warning for warning in status["warnings"])


def test_a_row_with_nothing_left_to_mask_still_takes_what_hangs_from_it(shop):
    """No order has a phone. 2 is young, 3 has only an address from an address book, and 4 is a held person's."""
    shop.run(f"""
        CREATE TABLE addresses (id int PRIMARY KEY, user_id int, street text);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int, at {shop.time}, phone text,
            address_id int REFERENCES addresses (id));
        CREATE TABLE parcels (id int PRIMARY KEY, order_id int REFERENCES orders (id), label text);
        CREATE TABLE scans (id int PRIMARY KEY, parcel_id int REFERENCES parcels (id));
        INSERT INTO addresses VALUES (1, NULL, 'Elm Road'), (2, NULL, 'Oak Road'), (3, 7, 'Yew Road');
        INSERT INTO orders VALUES (1, 7, '{ago(days=40)}', NULL, 1), (2, 7, '{ago(days=4)}', NULL, 2),
            (3, 7, '{ago(days=40)}', NULL, 3), (4, 8, '{ago(days=40)}', NULL, NULL),
            (5, 7, '{ago(days=40)}', NULL, NULL);
        INSERT INTO parcels VALUES (1, 1, 'Elm Road'), (2, 2, 'Oak Road'), (4, 4, 'Ash Road'), (5, 5, NULL);
        INSERT INTO scans VALUES (2, 2), (5, 5);
    """)
    shop.hold(subjectId="8")
    tables = [
        VISITS | {"name": "orders", "columns": {"phone": "Nullify"}},
        ADDRESSES | {"subjectColumn": "user_id"},
        {"name": "parcels", "through": {"table": "orders"}, "columns": {"label": "Nullify"}},
        {"name": "scans", "through": {"table": "parcels"}},
    ]
    shop.expire(*tables)
    shop.question(2)
    shop.expire(*tables, confirm="yes")
    assert shop.run_of(2) == {
        "orders": {"held": 1},
        "addresses": {"masked": 1},
        "parcels": {"masked": 1},
        "scans": {"deleted": 1},
    }
    assert (shop.ids("orders"), shop.ids("scans")) == ([1, 2, 3, 4, 5], [2])
    assert shop.sql("SELECT id FROM addresses WHERE street IS NULL") == ["1"]
    assert shop.sql("SELECT id, label FROM parcels ORDER BY id") == ["1|", "2|Oak Road", "4|Ash Road", "5|"]
    shop.release(subjectId="8")
    assert shop.run_of(1) == {"orders": {}, "parcels": {"masked": 1}}
    assert [run["rows"] for run in logged_runs(shop)] == [3, 1]


def test_a_row_that_masked_rows_share_goes_with_the_last_of_them(embedded, database):
    """The rate puts each order in a transaction of its own. Address 2 also has a young order, and 3 a held one."""
    shop = ExpiringShop(embedded, database, "--expiry-rate", "1")
    shop.run(f"""
        CREATE TABLE addresses (id int PRIMARY KEY, street text);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int, at {shop.time}, phone text,
            address_id int REFERENCES addresses (id));
        INSERT INTO addresses VALUES (1, 'Elm Road'), (2, 'Oak Road'), (3, 'Yew Road');
    """)
    orders = [(7, 50, "1", 1), (7, 40, "1", 1), (7, 40, "1", 2), (7, 4, None, 2), (8, 50, None, 3), (7, 40, None, 3)]
    for id, (user, days, phone, address) in enumerate(orders, 1):
        shop.run("INSERT INTO orders VALUES (%s, %s, %s, %s, %s)", [id, user, ago(days=days), phone, address])
    shop.hold(subjectId="8")
    shop.expire(VISITS | {"name": "orders", "columns": {"phone": "Nullify"}}, ADDRESSES, confirm="yes")
    assert shop.run_of(3) == {"orders": {"masked": 3, "held": 2}, "addresses": {"masked": 1}}
    assert shop.sql("SELECT id FROM addresses WHERE street IS NULL") == ["1"]


@pytest.mark.parametrize("number", ["int", "int NOT NULL"])
def test_a_number_that_is_no_key_links_rows_and_is_not_taken_from_those_that_stay(shop, number):
    """Line 2 names the order's own user, and 3 another. Order 3 is young, and is then erased."""
    shop.run(f"""
        CREATE TABLE orders (id int PRIMARY KEY, user_id int, at {shop.time}, phone text, number {number});
        CREATE TABLE items (id int PRIMARY KEY, number int, user_id int);
        INSERT INTO orders VALUES (1, 7, '{ago(days=40)}', '1', 10), (3, 9, '{ago(days=4)}', '3', 30);
        INSERT INTO items VALUES (1, 10, NULL), (2, 10, 7), (3, 10, 8), (4, 30, NULL);
    """)
    through = {"table": "orders", "column": "number", "equals": "number"}
    items = {"name": "items", "subjectColumn": "user_id", "through": through}
    shop.expire(VISITS | {"name": "orders", "columns": {"phone": "Nullify"}}, items, confirm="yes")
    assert (shop.run_of(1), shop.ids("items")) == ({"orders": {"masked": 1}, "items": {"deleted": 2}}, [3, 4])
    assert shop.erase(9)["phase"] == "Completed" and shop.ids("items") == [3]
    assert shop.sql("SELECT phone, number FROM orders ORDER BY id") == ["|10", "|30"]


@pytest.mark.parametrize("held_order", [1, 2])
def test_a_shared_row_waits_for_a_masked_row_whose_children_are_held(shop, held_order):
    shop.run(f"""
        CREATE TABLE addresses (id int PRIMARY KEY, street text);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int, at {shop.time}, phone text,
            address_id int REFERENCES addresses (id));
        CREATE TABLE parcels (id int PRIMARY KEY, order_id int REFERENCES orders (id));
        INSERT INTO addresses VALUES (1, 'Elm Road');
        INSERT INTO orders VALUES (1, 7, '{ago(days=40)}', '1', 1), (2, 7, '{ago(days=40)}', '2', 1);
        UPDATE orders SET phone = NULL WHERE id = {held_order};
        INSERT INTO parcels VALUES (1, {held_order});
    """)
    shop.hold(purposes=["NEWS"])
    parcels = {"name": "parcels", "through": {"table": "orders"}, "purpose": "NEWS"}
    shop.expire(VISITS | {"name": "orders", "columns": {"phone": "Nullify"}}, ADDRESSES, parcels, confirm="yes")
    assert shop.run_of(1) == {"orders": {"masked": 1, "held": 1}}
    assert shop.sql("SELECT street FROM addresses") == ["Elm Road"]
    shop.release(purposes=["NEWS"])
    eventually(lambda: not shop.ids("parcels") and shop.sql("SELECT street FROM addresses") == [""])


def test_a_row_that_two_masked_tables_share_goes_too(shop):
    shop.run("CREATE TABLE addresses (id int PRIMARY KEY, street text); INSERT INTO addresses VALUES (1, 'Elm Road')")
    tables = []
    for name in ("orders", "quotes"):
        shop.run(f"""
            CREATE TABLE {name} (id int PRIMARY KEY, user_id int, at {shop.time}, phone text,
                address_id int REFERENCES addresses (id));
            INSERT INTO {name} VALUES (1, 7, '{ago(days=40)}', '1', 1);
        """)
        tables += [VISITS | {"name": name, "columns": {"phone": "Nullify"}}, ADDRESSES | {"through": {"table": name}}]
    shop.expire(*tables, confirm="yes")
    assert shop.run_of(2)["addresses"] == {"masked": 1}


def test_a_mask_takes_only_its_own_purpose_from_a_row_that_is_kept_for_another(shop):
    shop.add_visits([1], 7, days=40)
    for name in ("items", "clicks"):
        shop.run(f"CREATE TABLE {name} (id int PRIMARY KEY, visit_id int REFERENCES visits (id))")
        shop.run(f"INSERT INTO {name} VALUES (1, 1)")
    shop.run("ALTER TABLE visits ADD browser text; UPDATE visits SET browser = 'Lynx'")
    through = {"through": {"table": "visits"}}
    shop.expire(
        {"name": "visits", "subjectColumn": "user_id", "purpose": "ORDERS"},
        VISITS | {"columns": {"browser": "Nullify"}},
        {"name": "items"} | through,
        {"name": "clicks", "purpose": "VISITS"} | through,
        confirm="yes",
    )
    assert (shop.run_of(1), shop.ids("items")) == ({"visits": {"masked": 1}, "clicks": {"deleted": 1}}, [1])


def test_held_people_are_spared_by_any_of_their_names_until_the_release(shop):
    shop.run(f"""
        CREATE TABLE users (id int PRIMARY KEY, email text);
        INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com'), (4, 'di@example.com');
        CREATE TABLE visits (id int PRIMARY KEY, user_id int, email text, at {shop.time});
    """)
    rows = [(1, None), (None, "ADA@example.com "), (2, None), (None, "cy@example.com"), (None, "old@example.com")]
    for id, (user, email) in enumerate([*rows, (5, None), (4, None), (None, "di@example.com")], 1):
        shop.run("INSERT INTO visits VALUES (%s, %s, %s, %s)", [id, user, email, ago(days=40)])
    shop.api.person(id="3", identifiers={"email": "old@example.com"})
    shop.api.ok("PATCH", "/subjects/3", {"identifiers": {"email": "cy@example.com"}})
    shop.api.ok("PATCH", f"/subjects/{shop.api.person(id='5')}", {"flags": {"blocked": True}})
    whom = {
        "ada": {"subjectId": "1"},
        "bob": {"subjectIdentifier": {"type": "email", "value": "bob@example.com"}},
        "cy": {"subjectId": "3"},
    }
    shop.site.apply("holds", *[resource("LegalHold", name, **spec) for name, spec in whom.items()])
    for name in whom:
        shop.site.reason("legalholds", name, "InForce")
    shop.expire(USERS, VISITS | {"identifierColumns": {"email": "email"}}, confirm="yes")
    assert (shop.run_of(2), shop.ids()) == ({"visits": {"deleted": 2, "held": 6}}, [1, 2, 3, 4, 5, 6])

    shop.site.apply("holds", *[resource("LegalHold", name, released=True, **spec) for name, spec in whom.items()])
    eventually(lambda: shop.ids() == [6])


def test_a_hold_placed_during_a_run_protects_its_rows_from_the_moment_it_is_ready(embedded, database):
    shop = ExpiringShop(embedded, database, "--expiry-rate", "50")
    shop.add_visits([0], 1, days=40)
    shop.run(
        "INSERT INTO visits VALUES " + ", ".join(f"({n}, {1 + n % 2}, '{ago(days=40)}')" for n in range(1, 20_000))
    )
    shop.expire(VISITS, confirm="yes")

    def left_of(user):
        return shop.run(f"SELECT count(*) FROM visits WHERE user_id = {user}")[0][0]

    eventually(lambda: left_of(2) < 10_000)
    shop.hold(subjectId="2")
    held, others = left_of(2), left_of(1)
    eventually(lambda: left_of(1) <= others - 100)
    assert left_of(2) == held > 0


def test_a_run_that_is_killed_goes_on_and_counts_each_row_once(embedded, database):
    shop = ExpiringShop(embedded, database, "--expiry-rate", "100")
    shop.add_visits(range(1, 25_001), 7, days=40)
    shop.expire(VISITS, confirm="yes")
    eventually(lambda: shop.ids()[0] > 1)
    shop.site.process.kill()
    assert len(shop.ids()) > 20_000
    shop.site.start(*shop.site.flags[:-2])
    assert shop.run_of(25_000) == {"visits": {"deleted": 25_000}}
    assert (shop.ids(), [run["rows"] for run in logged_runs(shop)]) == ([], [25_000])


def test_a_killed_run_also_counts_once_the_rows_that_hang_from_masked_ones(embedded, database):
    shop = ExpiringShop(embedded, database, "--expiry-rate", "20")
    shop.add_visits(range(1, 1001), "NULL", days=40)
    shop.run("""
        CREATE TABLE clicks (id int PRIMARY KEY, visit_id int REFERENCES visits (id));
        INSERT INTO clicks SELECT id, id FROM visits;
    """)
    visits = VISITS | {"columns": {"user_id": "Nullify"}}
    shop.expire(visits, {"name": "clicks", "through": {"table": "visits"}}, confirm="yes")
    eventually(lambda: len(shop.ids("clicks")) < 1000)
    shop.site.process.kill()
    assert shop.ids("clicks")
    shop.site.start(*shop.site.flags[:-2])
    assert (shop.run_of(1000), shop.ids("clicks")) == ({"visits": {}, "clicks": {"deleted": 1000}}, [])


def test_a_backfill_or_a_wrong_clock_stops_it_and_each_needs_a_new_annotation(shop):
    shop.add_visits([1], 7, days=40)
    shop.add_visits(range(2, 602), 7, days=1)
    shop.expire(VISITS, confirm="yes")
    shop.run_of(1)
    shop.run(f"UPDATE visits SET at = '{ago(days=900)}' WHERE id < 402")
    question = shop.question(400)
    assert "far more than usual" in question and question.endswith("=yes,2") and len(shop.ids()) == 600
    shop.expire(VISITS, confirm="yes,2")
    shop.run_of(400)

    shop.site.restart_in(days=365)
    assert shop.question(200).endswith("=yes,3") and len(shop.ids()) == 200
    shop.site.restart_in(days=0).reason("datatargets", "shop", "Reachable")
    assert len(shop.ids()) == 200


def test_a_shorter_period_or_another_table_counts_the_rows_and_waits(shop):
    shop.add_visits([1], 7, days=40)
    shop.add_visits([2, 3], 7, days=20)
    shop.run("CREATE TABLE calls AS SELECT * FROM visits; ALTER TABLE calls ADD PRIMARY KEY (id)")
    shop.expire(VISITS, confirm="yes")
    shop.run_of(1)

    shop.site.apply("visits", visits_policy("10d"))
    status = shop.site.reason("retentionpolicies", "visits", "WouldPurgeRecords")
    assert (status["recordsDue"], status["rowsDue"], shop.ids()) == (2, 2, [2, 3])
    shop.site.apply("visits", annotated(visits_policy("10d"), confirm_shorter="10d"))
    assert shop.run_of(2) == {"visits": {"deleted": 2}}

    shop.expire(VISITS, VISITS | {"name": "calls"}, confirm="yes")
    assert "take more than was confirmed" in shop.question(3) and shop.ids("calls") == [1, 2, 3]


@pytest.mark.parametrize(
    "before, after",
    [
        ({"subjectColumn": "user_id", "purpose": "ORDERS"}, {"subjectColumn": "user_id"}),
        ({"subjectColumn": "payer_id", "through": {"table": "visits"}}, {"through": {"table": "visits"}}),
    ],
)
def test_an_edit_of_an_entry_that_goes_with_expired_rows_asks_again(embedded, postgres, before, after):
    shop = ExpiringShop(embedded, postgres)
    shop.add_visits([1, 2], 7, days=40)
    shop.run("""
        CREATE TABLE payments (id int PRIMARY KEY, user_id int, payer_id int, visit_id int NOT NULL REFERENCES visits);
        INSERT INTO payments VALUES (1, 7, 8, 2);
    """)
    shop.expire(VISITS, {"name": "payments"} | before, confirm="yes")
    shop.run_of(1)
    shop.expire(VISITS, {"name": "payments"} | after, confirm="yes")
    assert "more than was confirmed" in shop.question(1) and shop.ids("payments") == [1]


def test_a_row_that_the_server_refuses_holds_up_no_other(embedded, postgres):
    shop = ExpiringShop(embedded, postgres)
    shop.add_visits(range(1, 51), 7, days=40)
    shop.run("""
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not that one'; END $$;
        CREATE TRIGGER refuse BEFORE DELETE ON visits FOR EACH ROW WHEN (OLD.id = 17) EXECUTE FUNCTION refuse();
    """)
    shop.expire(VISITS, confirm="yes")
    assert (shop.run_of(49), shop.ids()) == ({"visits": {"deleted": 49, "failed": 1}}, [17])
    eventually(lambda: shop.site.metric("retention_failing") == 1)


def test_a_minimum_retention_outlasts_the_period_of_the_row_that_it_hangs_from(shop):
    shop.add_visits([1, 2], 7, days=40)
    shop.run(f"""
        CREATE TABLE invoices (id int PRIMARY KEY, visit_id int NOT NULL REFERENCES visits (id), at {shop.time});
        INSERT INTO invoices VALUES (1, 2, '{ago(days=40)}');
    """)
    invoices = {"name": "invoices", "through": {"table": "visits"}, "purpose": "INVOICES", "timeColumn": "at"}
    shop.expire(VISITS, invoices, confirm="yes")
    assert (shop.run_of(1)["visits"], shop.ids(), shop.ids("invoices")) == ({"deleted": 1, "kept": 1}, [2], [1])
    status = shop.status_when(lambda status: status["expiry"].get("overdue"))
    assert tables_in(status["expiry"]["overdue"])["visits"] == {"kept": 1}


@pytest.mark.parametrize("times", [{"timeColumn": "at"}, {}])
def test_a_minimum_retention_whose_start_is_not_known_keeps_the_rows(shop, times):
    shop.add_visits([1, 2, 3], 7, days=40)
    shop.run(f"""
        CREATE TABLE invoices (id int PRIMARY KEY, visit_id int NOT NULL REFERENCES visits (id), at {shop.time});
        INSERT INTO invoices VALUES (2, 2, '1970-01-01 00:00:00'), (3, 3, '1000-01-01 00:00:00');
    """)
    shop.expire(
        VISITS, {"name": "invoices", "through": {"table": "visits"}, "purpose": "INVOICES"} | times, confirm="1"
    )
    assert (shop.run_of(1)["visits"], shop.ids("invoices")) == ({"deleted": 1, "kept": 2}, [2, 3])


def test_an_erasure_asks_about_a_placeholder_under_a_minimum_retention(shop):
    shop.run(f"""
        CREATE TABLE invoices (id int PRIMARY KEY, user_id int, at {shop.time});
        INSERT INTO invoices VALUES (1, 7, '1970-01-01 00:00:00');
    """)
    shop.declare({"name": "invoices", "subjectColumn": "user_id", "purpose": "INVOICES", "timeColumn": "at"})
    assert (condition(shop.erase(7), "Stalled").get("reason"), shop.ids("invoices")) == ("ConfirmationNeeded", [1])


@pytest.mark.parametrize(
    "change, cause",
    [({"timeColumn": None}, "timeColumn"), ({"purpose": None}, "purpose"), ({"timeZone": "Berlin"}, "IANA")],
)
def test_an_entry_that_cannot_expire_is_refused_with_the_cause(embedded, postgres, change, cause):
    shop = ExpiringShop(embedded, postgres)
    shop.add_visits([1], 7, days=40)
    shop.expire({name: value for name, value in (VISITS | change).items() if value}, confirm="yes")
    assert cause in condition(shop.site.reason("datatargets", "shop", "Invalid"), "Ready")["message"]
    assert shop.ids() == [1]


def test_a_cascade_into_a_table_that_nobody_lists_stops_it(shop):
    shop.add_visits([1], 7, days=40)
    shop.run("""
        CREATE TABLE payments (id int PRIMARY KEY, visit_id int REFERENCES visits (id) ON DELETE CASCADE);
        INSERT INTO payments VALUES (1, 1);
    """)
    shop.expire(VISITS, confirm="yes")
    shop.status_when(lambda status: any("CASCADE" in one and "payments" in one for one in status.get("warnings", [])))
    assert (shop.ids(), shop.ids("payments")) == ([1], [1])
    shop.expire(VISITS, {"name": "payments", "through": {"table": "visits"}}, confirm="yes,2")
    assert shop.run_of(1) == {"visits": {"deleted": 1}, "payments": {"deleted": 1}}


def test_a_secret_that_comes_to_name_another_database_asks_again(shop):
    shop.add_visits([1], 7, days=40)
    shop.expire(VISITS, confirm="yes")
    shop.run_of(1)
    with shop.database.server.database() as production:
        shop.database, shop.run = production, production.run
        shop.add_visits([1, 2], 7, days=40)
        shop.expire(VISITS, confirm="yes")
        assert "another server or database" in shop.question(2) and shop.ids() == [1, 2]
        shop.expire(VISITS, confirm="yes,2")
        assert shop.run_of(2) == {"visits": {"deleted": 2}}
