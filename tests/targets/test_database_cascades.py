"""Rows that ON DELETE CASCADE takes from tables that no target lists. Ada is user 1, and Bob user 2."""

import pytest
from harness.expiry import VISITS, ExpiringShop, tables_in
from harness.product import condition
from harness.shop import USERS, Shop, counts, outcome_of

# Bob wrote two documents in Ada's project, and one in his own.
SCHEMA = """
    CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
    CREATE TABLE projects (id int PRIMARY KEY, owner_id int NOT NULL REFERENCES users (id) ON DELETE CASCADE);
    CREATE TABLE documents (project_id int NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
                            created_by int REFERENCES users (id) ON DELETE SET NULL);
    INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com'), (3, 'cy@example.com');
    INSERT INTO projects VALUES (10, 1), (20, 2);
    INSERT INTO documents VALUES (10, 1), (10, 2), (10, 2), (20, 2);
"""
UNLISTED = ["projects", "documents"]
ALL_OF_ADAS = {"users": (1, 0, 0), "projects": (1, 0, 0), "documents": (3, 0, 0)}


def test_they_are_asked_about_whatever_was_confirmed_beforehand_and_then_counted(shop):
    shop.run(SCHEMA)
    shop.declare(USERS)
    before, request = shop.database.dump(), shop.erase(1, confirm_targets=["shop"])
    assert shop.database.dump() == before
    assert condition(request, "Stalled")["reason"] == "ConfirmationNeeded"
    assert "documents, projects" in request["targets"][0]["message"]

    assert counts(shop.confirm(request)["targets"][0]) == ALL_OF_ADAS
    assert shop.sql("SELECT * FROM documents") == ["20|2"]


def test_nobody_is_asked_about_a_cascade_that_takes_nothing(shop):
    shop.run(SCHEMA)
    shop.declare(USERS)
    assert counts(shop.erase(3)["targets"][0]) == {"users": (1, 0, 0)}


def test_those_of_ignored_tables_go_unasked_and_are_counted(shop):
    shop.run(SCHEMA)
    shop.declare(USERS, ignore=UNLISTED)
    assert counts(shop.preview(1)["targets"][0]) == ALL_OF_ADAS
    request = shop.erase(1)
    assert (outcome_of(request), counts(request["targets"][0])) == ("Erased", ALL_OF_ADAS)


@pytest.mark.parametrize("ignore", [[], UNLISTED])
def test_none_goes_that_a_foreign_key_shows_to_be_a_held_persons(shop, ignore):
    shop.run(SCHEMA)
    shop.declare(USERS, ignore=ignore)
    shop.hold(subjectId="2")
    before, request = shop.database.dump(), shop.erase(1, confirm_targets=["shop"])
    assert shop.database.dump() == before
    assert (outcome_of(request), request["retained"][-1]["ground"]) == ("ErasedExceptRetained", "Legal hold case")

    shop.release(subjectId="2")
    if not ignore:
        shop.confirm(shop.api.request_when(request["id"], lambda now: now["targets"][0].get("needs_confirmation")))
    assert counts(shop.finished(request)["targets"][0]) == ALL_OF_ADAS


def test_nor_one_that_hangs_from_a_held_persons_row(shop):
    shop.run(f"""{SCHEMA}
        CREATE TABLE members (project_id int REFERENCES projects (id) ON DELETE CASCADE,
                              user_id int REFERENCES users (id) ON DELETE CASCADE);
        INSERT INTO members VALUES (20, 3);
    """)
    shop.declare(USERS, ignore=[*UNLISTED, "members"])
    shop.hold(subjectId="2")
    assert (outcome_of(shop.erase(3)), shop.sql("SELECT * FROM members")) == ("ErasedExceptRetained", ["20|3"])


def test_a_table_whose_rows_cannot_be_counted_stops_erasures_but_no_export(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run(SCHEMA)
    assert "may not read projects" in shop.refusal(USERS, url=postgres.user("ALL ON users"))
    assert list(shop.exported_rows(1)) == ["users"]
    shop.run("ALTER TABLE documents ENABLE ROW LEVEL SECURITY")
    assert "row security" in shop.refusal(USERS, url=postgres.user("ALL ON users, projects, documents"))


@pytest.fixture
def expiring(embedded, database):
    """Ada has two old visits. Bob wrote a note on the second."""
    shop = ExpiringShop(embedded, database)
    shop.add_visits([1, 2], 1, days=40)
    shop.run("""
        CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
        CREATE TABLE notes (id int PRIMARY KEY, visit_id int REFERENCES visits (id) ON DELETE CASCADE,
                            created_by int REFERENCES users (id) ON DELETE SET NULL);
        INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
        INSERT INTO notes VALUES (1, 1, 1), (2, 1, NULL), (3, 2, 2);
    """)
    return shop


def test_expiry_counts_those_of_ignored_tables_and_spares_a_held_persons(expiring):
    expiring.hold(subjectId="2")
    expiring.expire(VISITS, USERS, ignoreTables=["notes"], confirm="yes")
    status = expiring.status_when(lambda status: status["expiry"].get("lastRun", {}).get("endedAt"))
    assert (expiring.ids(), expiring.ids("notes")) == ([2], [3])
    assert tables_in(status["expiry"]["lastRun"]["tables"]) == {
        "visits": {"deleted": 1, "held": 1},
        "notes": {"deleted": 2},
    }


def test_expiry_stops_for_an_unlisted_table_behind_an_ignored_one(expiring):
    expiring.run("CREATE TABLE scans (note_id int REFERENCES notes (id) ON DELETE CASCADE)")
    expiring.run("INSERT INTO scans VALUES (1)")
    expiring.expire(VISITS, USERS, ignoreTables=["notes"], confirm="yes")
    expiring.status_when(
        lambda status: "lastRun" in status["expiry"] or any("CASCADE" in one for one in status.get("warnings", []))
    )
    assert (expiring.ids(), expiring.sql("SELECT * FROM scans")) == ([1, 2], ["1"])
