"""What a database target's status says when it is declared."""

import re

from harness.shop import USERS, Shop, counts, outcome_of

PEOPLE = "CREATE TABLE users (id int PRIMARY KEY, email varchar(60)); INSERT INTO users VALUES (1, 'ada@example.com');"


def test_a_cascade_onto_masked_rows_is_refused_and_destroys_nothing(shop):
    shop.run(f"""{PEOPLE}
        CREATE TABLE payments (user_id int REFERENCES users (id) ON DELETE CASCADE, name varchar(20));
        INSERT INTO payments VALUES (1, 'Ada');
    """)
    payments = {"name": "payments", "subjectColumn": "user_id", "columns": {"name": "Erased"}}
    assert "payments.user_id refers to users ON DELETE CASCADE" in shop.refusal(USERS, payments)
    request = shop.ask(1)
    assert "ON DELETE CASCADE" in shop.trouble(request) and shop.sql("SELECT * FROM payments") == ["1|Ada"]

    shop.declare(USERS, payments | {"columns": {"name": "Erased", "user_id": "Nullify"}})
    assert counts(shop.settled(request)["targets"][0]) == {"users": (1, 0, 0), "payments": (0, 1, 0)}
    assert shop.sql("SELECT * FROM payments") == ["|*ERASED*"]


def test_an_unlisted_table_is_a_fault_if_it_would_block_and_otherwise_uncovered(shop):
    shop.run(f"""{PEOPLE}
        CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id));
        CREATE TABLE order_lines (order_id int REFERENCES orders (id));
        CREATE TABLE reviews (id int PRIMARY KEY, user_id int REFERENCES users (id) ON DELETE SET NULL);
        CREATE TABLE votes (review_id int REFERENCES reviews (id));
        CREATE TABLE leads (email varchar(60)); CREATE TABLE staff (mobile varchar(60)); CREATE TABLE products (id int);
    """)
    tables = [USERS, {"name": "orders", "subjectColumn": "user_id"}]
    assert "order_lines.order_id refers to orders, and would block" in shop.refusal(*tables)
    status = shop.declare(*tables, {"name": "order_lines", "through": {"table": "orders"}}, ignore=["staff"])
    schema = "public" if shop.database.is_postgres else shop.database.name
    assert status["uncovered"] == [f"{schema}.{name}" for name in ["leads", "reviews", "votes"]]

    shop.run("CREATE TABLE added (contact_email varchar(60))")
    request = shop.erase(1)
    assert (outcome_of(request), request["targets"][0]["uncovered"]) == (
        "Erased",
        [f"{schema}.added", *status["uncovered"]],
    )


def test_a_spec_that_cannot_work_is_refused_with_the_cause(shop):
    shop.run(f"""{PEOPLE}
        CREATE TABLE t (id int NOT NULL, ids json, short varchar(5), code varchar(12) UNIQUE, day int,
                        mail varchar(60), CONSTRAINT has_at CHECK (mail LIKE '%@%'));
    """)
    for fields, cause in [
        ({"name": "missing"}, "there is no table"),
        ({"subjectColumn": "missing"}, "with a column missing"),
        ({"subjectColumn": "ids"}, "cannot hold a subject id"),
        ({"identifierColumns": {"day": "email"}}, "cannot hold an identifier"),
        ({"through": {"table": "users"}}, "there is no foreign key"),
        ({"columns": {"id": "Nullify"}}, "is NOT NULL"),
        ({"columns": {"short": "Erased"}}, "8 characters"),
        ({"columns": {"code": "Erased"}}, "since it is UNIQUE"),
        ({"columns": {"mail": "Erased"}}, "has_at"),
        ({"purpose": "INVOICES", "timeColumn": "short"}, "cannot hold a time"),
    ]:
        assert cause in shop.refusal(USERS, {"name": "t", "subjectColumn": "id"} | fields)


def test_a_missing_privilege_is_named_down_to_the_column(shop):
    shop.run(PEOPLE)
    masked = USERS | {"columns": {"email": "Nullify"}}
    for table, grant, cause in [
        (USERS, "SELECT ON users", "may not delete from users"),
        (masked, "SELECT, UPDATE (id) ON users", "users.email may not be updated"),
        (masked, "SELECT (id), UPDATE ON users", "may not read users.email"),
    ]:
        assert cause in shop.refusal(table, url=shop.database.user(grant))
    shop.declare(USERS, url=shop.database.user("SELECT, DELETE ON users"))
    assert counts(shop.erase(1)["targets"][0]) == {"users": (1, 0, 0)}


def test_a_read_only_server_is_not_ready(shop):
    shop.run(PEOPLE)
    if shop.database.is_postgres:
        shop.run(f"ALTER DATABASE {shop.database.name} SET default_transaction_read_only = on")
        assert "read-only" in shop.refusal(USERS)
        return
    shop.run("SET GLOBAL read_only = 1")
    try:
        assert "read-only" in shop.refusal(USERS)
    finally:
        shop.run("SET GLOBAL read_only = 0")


def test_row_security_arrays_and_domains_are_refused(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run(PEOPLE + "ALTER TABLE users ENABLE ROW LEVEL SECURITY")
    assert "has row security" in shop.refusal(USERS, url=postgres.user("ALL ON users"))
    shop.run(
        "CREATE DOMAIN address AS text CHECK (VALUE LIKE '%@%'); CREATE TABLE t (id int, ids uuid[], mail address)"
    )
    assert "uuid[], and cannot hold" in shop.refusal({"name": "t", "subjectColumn": "ids"})
    assert "type address, which refuses" in shop.refusal(
        {"name": "t", "subjectColumn": "id", "columns": {"mail": "Erased"}}
    )


def test_a_table_with_no_transactions_or_with_history_is_refused(embedded, mariadb):
    shop = Shop(embedded, mariadb)
    shop.run("CREATE TABLE old (id int) ENGINE = MyISAM; CREATE TABLE kept (id int) WITH SYSTEM VERSIONING")
    assert "MyISAM, which has no transactions" in shop.refusal({"name": "old", "subjectColumn": "id"})
    assert "system-versioned" in shop.refusal({"name": "kept", "subjectColumn": "id"})


def test_the_index_that_status_gives_ends_its_warning(shop):
    shop.run(PEOPLE + "CREATE TABLE visits (user_id int)")
    tables = [USERS, {"name": "visits", "subjectColumn": "user_id"}]

    def advised():
        return re.findall("CREATE INDEX .*?;", " ".join(shop.declare(*tables).get("warnings", [])))

    statements = advised()
    assert len(statements) == 2
    shop.run(" ".join(statements))
    assert advised() == []
