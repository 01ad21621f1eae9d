"""The part of `scripts/bench` that expires rows and rechecks them, in PostgreSQL and MariaDB."""

import json
import re
import subprocess
import time
from contextlib import contextmanager, suppress

from harness.bench import add_users, new_shop, numbers, peak_mb
from harness.databases import Mariadb, Postgres
from harness.expiry import VISITS, ExpiringShop, ago
from harness.product import ENV, binary, efface
from harness.shop import USERS


@contextmanager
def timed_transactions(shop, seconds):
    """Adds to `seconds` how long each transaction took that changed rows, from the server's own log of statements."""
    server = shop.database.server
    if shop.database.is_postgres:
        shop.run(f"ALTER DATABASE {shop.database.name} SET log_min_duration_statement = 0")
        shop.run(f"ALTER DATABASE {shop.database.name} SET log_parameter_max_length = 0")
        yield
        lines = re.findall(r"(?m)^\S+ (\S+) \S+ \[(\d+)\] LOG: +duration: (\S+) ms +[^:]*: (\w+)", server.process.log)
        hours = [(sum(float(n) * 60**i for i, n in enumerate(reversed(at.split(":")))), *rest) for at, *rest in lines]
        statements = [(session, end - float(took) / 1000, end, word) for end, session, took, word in hours]
    else:
        shop.run("SET GLOBAL log_output = 'TABLE', slow_query_log = 1, long_query_time = 0")
        yield
        shop.run("SET GLOBAL slow_query_log = 0")
        lines = shop.run("""
            SELECT thread_id, unix_timestamp(start_time), query_time, left(sql_text, 20) FROM mysql.slow_log ORDER BY 2
        """)
        statements = [
            (id, float(at), float(at) + took.total_seconds(), text.split()[0]) for id, at, took, text in lines
        ]
    began, has_deleted = {}, set()
    for session, start, end, word in statements:
        if word in ("BEGIN", "START"):
            began[session] = start
        elif word == "DELETE":
            has_deleted.add(session)
        elif word in ("COMMIT", "ROLLBACK") and session in has_deleted:
            has_deleted.remove(session)
            seconds.append(end - began.pop(session))


def expiry(server, rows):
    """Every tenth row is past its time, and no index leads to those."""
    with new_shop(server, ExpiringShop) as shop:
        shop.add_visits([0], 1, days=1)
        at = f"CASE WHEN seq % 10 = 0 THEN TIMESTAMP '{ago(days=40)}' ELSE TIMESTAMP '{ago(days=1)}' END"
        shop.run(f"INSERT INTO visits SELECT seq, seq % 100000, {at} FROM {numbers(shop, 1, rows)}")
        shop.run("CREATE INDEX by_user ON visits (user_id)")
        shop.run("VACUUM ANALYZE visits" if shop.database.is_postgres else "ANALYZE TABLE visits")
        with timed_transactions(shop, transactions := []):
            started = time.monotonic()
            shop.expire(VISITS, confirm="yes")
            shop.run_of(rows // 10, seconds=900)
            took = time.monotonic() - started
        assert shop.run("SELECT count(*) FROM visits") == [(rows - rows // 10 + 1,)]
        return rows // 10 / took, len(transactions), max(transactions), peak_mb(shop.site.process.child.pid)


def recheck(server, rows):
    """Of 100,000 people who were erased, ten are back."""
    with new_shop(server) as shop:
        add_users(shop, rows)
        shop.declare(USERS)
        shop.erase("u1@example.com")
        shop.site.process.stop()
        efface("bench", "--stock-erased", shop.site.data)
        shop.run(
            f"INSERT INTO users SELECT 0.0 - seq, concat('gone-', seq, '@example.com') FROM {numbers(shop, 1, 10)}"
        )
        flags = ["--manifests", shop.site.manifests, "--allow-target-host", "127.0.0.1", "--output", "json"]
        started = time.monotonic()
        child = subprocess.Popen([binary(), "recheck", *flags], env=ENV | shop.site.env, stdout=subprocess.PIPE)
        while child.poll() is None:
            # A process that has just ended has no memory to report.
            with suppress(TypeError):
                peak = peak_mb(child.pid)
            time.sleep(0.01)
        took, report = time.monotonic() - started, json.load(child.stdout)
        (target,) = report["targets"]
        assert (len(report["findings"]), target["people_erased"]) == (10, 100_000), report
        return target["rows_read"] / took, report["store_calls"], peak


if __name__ == "__main__":
    print("\n### Expiry and recheck\n")
    print("| Server | Expired, rows/s | Transactions | The longest, s | Peak MB ", end="")
    print("| Rechecked, rows/s | Store calls | Peak MB |\n" + "|---" * 8 + "|")
    for kind in (Postgres, Mariadb):
        with kind() as started:
            figures = "{:.0f} | {} | {:.2f} | {:.0f}".format(*expiry(started, 10_000_000))
            figures += " | {:.0f} | {} | {:.0f}".format(*recheck(started, 2_000_000))
            print(f"| {kind.__name__} | {figures} |", flush=True)
