"""`efface target draft`, on a real shop and on the usual schemas."""

import re
import sys

import yaml
from harness.product import REPO, efface, run
from harness.shop import counts, outcome_of


def drafted(database, table, suggestions=False):
    text = efface("target", "draft", "--url", database.url, "--subject-table", table, "--name", "shop").stdout
    assert "To mend" not in text
    lines = text.splitlines()
    assert all(
        lines[number - 1].lstrip().startswith("# ") for number, line in enumerate(lines) if line.startswith("      - ")
    )
    taken = re.sub(r"^( +)# (- \{)", r"\1\2", text, flags=re.MULTILINE) if suggestions else text
    return yaml.safe_load(taken)["spec"][database.server.kind]["tables"]


def gone(before, after):
    return {table: lost for table, rows in before.items() if (lost := [row for row in rows if row not in after[table]])}


def rows_of(dump, keys, name):
    """Apart from the product: the rows that mention the name, those that hang from them, and their orders' baskets."""
    theirs = {table: [row for row in rows if name.lower() in repr(row).lower()] for table, rows in dump.items()}
    addresses = [address["id"] for address in theirs["order_shippingaddress"]]
    baskets = [order["basket_id"] for order in dump["order_order"] if order["shipping_address_id"] in addresses]
    theirs["basket_basket"] = [basket for basket in dump["basket_basket"] if basket["id"] in baskets]
    for _ in range(5):
        for child, column, parent, parent_column in keys:
            parents = [row[parent_column] for row in theirs[parent]]
            theirs[child] += [row for row in dump[child] if row[column] in parents and row not in theirs[child]]
    return {table: sorted(rows, key=repr) for table, rows in theirs.items() if rows}


def foreign_keys(database):
    postgres = """
        SELECT conrelid::regclass::text, a.attname, confrelid::regclass::text, b.attname FROM pg_constraint
        JOIN pg_attribute a ON (a.attrelid, a.attnum) = (conrelid, conkey[1])
        JOIN pg_attribute b ON (b.attrelid, b.attnum) = (confrelid, confkey[1])"""
    mariadb = """
        SELECT table_name, column_name, referenced_table_name, referenced_column_name
        FROM information_schema.key_column_usage WHERE referenced_table_schema = DATABASE()"""
    return database.run(postgres if database.is_postgres else mariadb)


def test_a_drafted_target_erases_one_person_from_oscar_and_nothing_else(shop):
    database = shop.database
    run(sys.executable, REPO / "tests" / "harness" / "oscar_shop.py", database.url)
    keys, before, reaching = foreign_keys(database), database.dump(), {"auth_user"}
    for _ in range(5):
        reaching |= {child for child, _, parent, _ in keys if parent in reaching}
    assert (len(before), len(reaching)) == (93, 40)
    shop.declare(*drafted(database, "auth_user"))
    tables = drafted(database, "auth_user", suggestions=True)
    assert "uncovered" not in shop.declare(*tables)
    assert database.dump() == before

    expected, exported = rows_of(before, keys, "Adalind"), shop.exported_rows("adalind@example.com")
    assert {table: len(rows) for table, rows in exported.items()} == {
        table: len(rows) for table, rows in expected.items()
    }
    assert len(exported["order_order"]) == 3 and "password" not in exported["auth_user"][0]
    request, after = shop.erase("adalind@example.com"), database.dump()
    assert (outcome_of(request), "adalind" in repr(after).lower()) == ("Erased", False)
    assert (gone(before, after), gone(after, before)) == (expected, {})
    assert counts(request["targets"][0]) == {table: (len(rows), 0, 0) for table, rows in expected.items()}

    before, request = after, shop.erase("stanislav@example.com")
    unlinked = {"order_ordernote": "user_id", "communication_notification": "sender_id"}
    expected = before | {table: [row | {column: None} for row in before[table]] for table, column in unlinked.items()}
    expected |= {
        "auth_user": [user for user in before["auth_user"] if not user["is_staff"]],
        "partner_partner_users": [],
    }
    assert (outcome_of(request), database.dump()) == ("Erased", expected)

    orders = next(table for table in tables if table["name"] == "order_order")
    orders |= {"purpose": "INVOICES", "timeColumn": "date_placed"}
    shop.declare(*tables)
    before, request = database.dump(), shop.erase("bobbie@example.com")
    kept = {table: rows[2] for table, rows in counts(request["targets"][0]).items() if rows[2]}
    whole = "order line lineprice ordernote paymentevent paymenteventquantity shippingaddress billingaddress".split()
    others = ["auth_user", "basket_basket", "payment_source", "payment_transaction"]
    assert kept == dict.fromkeys([*(f"order_{name}" for name in whole), *others], 1)
    after = database.dump()
    assert {table: len(rows) for table, rows in rows_of(after, keys, "Bobbie").items()} == kept
    assert (outcome_of(request), gone(after, before)) == ("ErasedExceptRetained", {})

    shop.site.restart_in(days=10 * 366)
    assert outcome_of(shop.finished(request)) == "Erased"
    assert gone(before, database.dump()) == rows_of(before, keys, "Bobbie")


def test_a_draft_applied_unchanged_deletes_what_is_theirs_and_only_unlinks_the_rest(shop):
    shop.run("""
        CREATE TABLE addresses (id int PRIMARY KEY);
        CREATE TABLE users (id int PRIMARY KEY, email varchar(60), api_token varchar(60),
            manager_id int REFERENCES users (id));
        CREATE TABLE suppliers (id int PRIMARY KEY, email varchar(60));
        CREATE TABLE products (id int PRIMARY KEY, supplier_id int NOT NULL REFERENCES suppliers (id),
            created_by int REFERENCES users (id));
        CREATE TABLE orders (id int PRIMARY KEY, customer_id int REFERENCES users (id),
            approved_by int REFERENCES users (id),
                             seller_id int REFERENCES users (id), address_id int REFERENCES addresses (id),
                             gift_email varchar(60));
        CREATE TABLE order_items (id int PRIMARY KEY, order_id int REFERENCES orders (id),
            product_id int REFERENCES products (id));
        CREATE TABLE refunds (order_item_id int NOT NULL REFERENCES order_items (id));
        CREATE TABLE "no" (email varchar(60));
        CREATE TABLE events (user_id int);
        INSERT INTO addresses VALUES (1);
        INSERT INTO users VALUES (1, 'ada@example.com', 'x', NULL), (2, 'bob@example.com', 'x', 1);
        INSERT INTO suppliers VALUES (1, 'ada@example.com'); INSERT INTO products VALUES (1, 1, 1);
        INSERT INTO orders VALUES (1, 1, 2, 2, 1, NULL), (2, 2, 1, 1, NULL, 'ada@example.com');
        INSERT INTO order_items VALUES (1, 1, 1), (2, 2, 1); INSERT INTO refunds VALUES (1), (2);
        INSERT INTO "no" VALUES ('ada@example.com'); INSERT INTO events VALUES (1);
    """)
    tables = drafted(shop.database, "users")
    assert tables[0] == {
        "name": "users",
        "subjectColumn": "id",
        "identifierColumns": {"email": "email"},
        "identifies": True,
        "secretColumns": ["api_token"],
    }
    suggested = drafted(shop.database, "users", suggestions=True)[len(tables) :]
    assert sorted(table["name"] for table in suggested) == ["addresses", "events", "suppliers"]
    shop.declare(*tables)
    assert outcome_of(shop.erase("ada@example.com")) == "Erased"
    assert {table: [list(row.values()) for row in rows] for table, rows in shop.database.dump().items()} == {
        "addresses": [[1]],
        "users": [[2, "bob@example.com", "x", None]],
        "suppliers": [[1, "ada@example.com"]],
        "products": [[1, 1, None]],
        "orders": [[2, 2, None, None, None, None]],
        "order_items": [[2, 2, 1]],
        "refunds": [[2]],
        "no": [],
        "events": [[1]],
    }
    missing = efface("target", "draft", "--url", shop.database.url, "--subject-table", "User", status=1)
    assert "did you mean users?" in missing.stderr


def test_a_draft_tells_whose_a_row_is_from_who_last_touched_it(database):
    database.run("""
        CREATE TABLE users (id int PRIMARY KEY, username varchar(20) UNIQUE);
        CREATE TABLE topics (user_id int NOT NULL REFERENCES users (id), last_post_user_id int REFERENCES users (id),
                             pinned_user_id int REFERENCES users (id), write_uid int REFERENCES users (id));
        CREATE TABLE teams (owner_id int NOT NULL REFERENCES users (id));
        CREATE TABLE payslips (employee_id int REFERENCES users (id) ON DELETE CASCADE);
        CREATE TABLE homes (username varchar(20) REFERENCES users (username));
        CREATE TABLE comments (comment_author_email varchar(60));
        CREATE TABLE addresses (owner_type varchar(20), owner_id int);
        CREATE TABLE orders (tenant int, id int, user_id int REFERENCES users (id), PRIMARY KEY (tenant, id));
        CREATE TABLE items (tenant int, order_id int);
    """)
    tables = drafted(database, "users", suggestions=True)
    deleting = sorted(table["name"] for table in tables if not table.get("reference"))
    assert deleting == ["comments", "homes", "orders", "payslips", "topics", "users"]


def test_a_draft_knows_a_partitions_key_a_messages_writer_and_what_frameworks_call_their_secrets(database):
    secrets = ["two_factor_recovery_codes", "otp_backup_codes", "remember_digest", "hashedKey", "key_hash"]
    texts = ", ".join(f'"{name}" text' for name in [*secrets, "token_type", "email_digest", "zip_code"])
    database.run(f"""
        CREATE TABLE users (id int PRIMARY KEY, {texts});
        CREATE TABLE orders (id int, placed_on date, user_id int REFERENCES users (id), PRIMARY KEY (id, placed_on));
        CREATE TABLE shipments (order_id int, order_date date,
            FOREIGN KEY (order_id, order_date) REFERENCES orders (id, placed_on));
        CREATE TABLE messages (sender_id int REFERENCES users (id), recipient_id int REFERENCES users (id));
        CREATE TABLE notifications (sender_id int REFERENCES users (id), user_id int REFERENCES users (id));
    """)
    users, *others = drafted(database, "users")
    owning = [table for table in others if not table.get("reference")]
    assert sorted((table["name"], table.get("subjectColumn") or table["through"]["column"]) for table in owning) == [
        ("messages", "recipient_id"),
        ("messages", "sender_id"),
        ("notifications", "user_id"),
        ("orders", "user_id"),
        ("shipments", "order_id"),
    ]
    assert users["secretColumns"] == secrets
