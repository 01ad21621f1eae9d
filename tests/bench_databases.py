"""The part of `scripts/bench` that needs PostgreSQL and MariaDB."""

import statistics
import time

from harness.bench import add_users, new_shop, numbers, peak_mb
from harness.databases import Mariadb, Postgres
from harness.shop import USERS


def add_table(shop, name, parent, rows, parent_id):
    """It is found by the id if its parent is `users`, and otherwise through its parent."""
    shop.run(f"CREATE TABLE {name} (id int PRIMARY KEY, parent int NOT NULL, note varchar(40))")
    shop.run(f"INSERT INTO {name} SELECT seq, {parent_id}, 'Some words of a row' FROM {numbers(shop, 1, rows)}")
    shop.run(f"CREATE INDEX {name}_parent ON {name} (parent)")
    shop.run(f"ALTER TABLE {name} ADD FOREIGN KEY (parent) REFERENCES {parent} (id)")
    shop.run(f"ANALYZE {name}" if shop.database.is_postgres else f"ANALYZE TABLE {name}")
    return {"name": name} | ({"subjectColumn": "parent"} if parent == "users" else {"through": {"table": parent}})


def seconds_to_erase(shop, person, rows):
    started, id = time.monotonic(), shop.ask(person)
    while not (request := shop.api.get(f"/data-requests/{id}"))["evidence"]:
        time.sleep(0.01)
    assert request["targets"][0]["erased"] == rows, request
    return time.monotonic() - started


def small_person(server, rows):
    with new_shop(server) as shop:
        add_users(shop, rows)
        tables = [add_table(shop, f"a{n}", "users", rows, f"seq % {rows // 5} + 1") for n in range(10)]
        tables += [add_table(shop, f"b{n}", f"a{n}", rows, "seq") for n in range(10)]
        shop.declare(USERS, *tables)
        return statistics.median(seconds_to_erase(shop, f"u{1000 * n}@example.com", 101) for n in range(1, 10))


def large_person(server, rows):
    with new_shop(server) as shop:
        add_users(shop, 10)
        orders = add_table(shop, "orders", "users", rows // 10, "1")
        shop.declare(USERS, orders, add_table(shop, "items", "orders", rows - rows // 10, f"seq % {rows // 10} + 1"))
        started = time.monotonic()
        shop.site.efface("export", "u1@example.com", "--file", shop.site.folder / "export.zip")
        exported, erased = time.monotonic() - started, seconds_to_erase(shop, "u1@example.com", rows + 1)
        return exported, erased, peak_mb(shop.site.process.child.pid)


def many_tables(server, count):
    with new_shop(server) as shop:
        add_users(shop, 10)
        for n in range(count - 1):
            shop.run(
                f"CREATE TABLE t{n} (id int PRIMARY KEY, user_id int REFERENCES users (id), a text, b text, c date)"
            )
        tables = [{"name": f"t{n}", "subjectColumn": "user_id"} for n in range(count - 1)]
        started = time.monotonic()
        shop.declare(USERS, *tables)
        return time.monotonic() - started


def measure(server):
    small, grown = small_person(server, 100_000), small_person(server, 1_000_000)
    exported, erased, peak = large_person(server, 1_000_000)
    figures = [f"{small:.2f}", f"{grown:.2f}", f"{exported:.0f}", f"{erased:.0f}", f"{peak:.0f}"]
    print(f"| {type(server).__name__} | {' | '.join(figures)} | {many_tables(server, 2000):.1f} |", flush=True)


if __name__ == "__main__":
    print("\n### Databases\n")
    print("| Server | 100 rows, tables of 100,000, s | Tables of a million, s ", end="")
    print("| A million rows: ZIP, s | Erasure, s | Peak MB | Check of 2,000 tables, s |\n" + "|---" * 7 + "|")
    for kind in (Postgres, Mariadb):
        with kind() as started:
            measure(started)
