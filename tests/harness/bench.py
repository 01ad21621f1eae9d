"""What the benchmarks of databases share."""

import re
import tempfile
from contextlib import contextmanager
from pathlib import Path

from .product import Installation, Process
from .shop import Shop


@contextmanager
def new_shop(server, kind=Shop):
    with tempfile.TemporaryDirectory() as folder, server.database() as database:
        site = Installation(Path(folder))
        site.env["MALLOC_ARENA_MAX"] = "2"
        try:
            yield kind(site, database)
        finally:
            while Process.running:
                Process.running.pop().kill()


def peak_mb(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def numbers(shop, first, last):
    if shop.database.is_postgres:
        return f"generate_series({first}, {last}) AS numbers (seq)"
    return f"seq_{first}_to_{last}"


def add_users(shop, count):
    shop.run("CREATE TABLE users (id int PRIMARY KEY, email varchar(60))")
    shop.run(f"INSERT INTO users SELECT seq, concat('u', seq, '@example.com') FROM {numbers(shop, 1, count)}")
    shop.run(f"CREATE INDEX by_email ON users ({'lower(email)' if shop.database.is_postgres else 'email'})")
