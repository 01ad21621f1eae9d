"""Connections as people have them: TLS, a pooler, locks, and servers that go away."""

import threading

import pytest
from harness.databases import PASSWORD, SERVERS, Database, Mariadb, Pgbouncer, Postgres
from harness.product import eventually
from harness.shop import USERS, Shop, counts, outcome_of
from harness.tls import certificate

SCHEMA = """
    CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
    CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id), total int);
    INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
    INSERT INTO orders VALUES (1, 1, 0), (2, 2, 0);
"""
TABLES = [USERS, {"name": "orders", "subjectColumn": "user_id"}]
ERASED = {"users": (1, 0, 0), "orders": (1, 0, 0)}


@pytest.mark.parametrize("kind", SERVERS.values())
@pytest.mark.parametrize("named", ["IP:127.0.0.1", "DNS:db.example"])
def test_sslmode_means_what_it_does_in_libpq(embedded, tmp_path, kind, named):
    authority, stranger = certificate(tmp_path, "authority"), certificate(tmp_path, "stranger")
    signed = ["-CA", authority[0], "-CAkey", authority[1], "-addext", "basicConstraints=CA:FALSE"]
    own = certificate(tmp_path, "server", *signed, "-addext", f"subjectAltName={named}")
    with kind(tls=own) as server, server.database() as database:
        shop = Shop(embedded, database)
        shop.run(SCHEMA)
        has_its_name = named.startswith("IP")
        for mode, ca, works, warning in [
            ("disable", None, True, "without TLS"),
            ("prefer", None, True, "is not checked"),
            ("require", None, True, "is not checked"),
            ("require", stranger, False, None),
            ("verify-ca", authority, has_its_name or kind is Postgres, None),
            ("verify-full", stranger, False, None),
            ("verify-full", None, False, None),
            ("verify-full", authority, has_its_name, None),
        ]:
            status = shop.declare(
                *TABLES, url=f"{database.url}?sslmode={mode}", ca=ca and ca[0].read_text(), ready=works
            )
            weaknesses = [text for text in status.get("warnings", []) if "TLS" in text or "certificate" in text]
            assert [warning in text for text in weaknesses] == [True] * bool(warning), (mode, status)
            assert works or "certificate" in status["message"], (mode, status)
        if has_its_name:
            assert counts(shop.erase("ada@example.com")["targets"][0]) == ERASED


def test_a_server_without_tls_gets_a_warning_unless_tls_is_required(shop):
    shop.run(SCHEMA)
    assert "without TLS" in shop.declare(*TABLES)["warnings"][0]
    assert "cannot reach it" in shop.refusal(*TABLES, url=f"{shop.database.url}?sslmode=require")


def test_a_host_that_is_not_known_to_be_loopback_is_verified_unless_the_url_says_otherwise(embedded, database):
    # The resolver takes 127.1 for 127.0.0.1. To Efface it is a name like any other.
    shop = Shop(embedded, database, "--allow-target-host", "127.1")
    shop.run(SCHEMA)
    url = database.url.replace("127.0.0.1", "127.1")
    message = shop.refusal(*TABLES, url=url)
    assert "ca.crt" in message and "sslmode" in message
    assert "without TLS" in shop.declare(*TABLES, url=f"{url}?sslmode=disable")["warnings"][0]


@pytest.mark.parametrize("kind", SERVERS.values())
def test_an_erasure_outlasts_a_crash_of_a_server_that_flushes_its_commits_late(embedded, kind):
    with kind() as server, server.database() as database:
        shop = Shop(embedded, database)
        shop.run(SCHEMA)
        shop.declare(*TABLES)
        if database.is_postgres:
            shop.run("ALTER SYSTEM SET synchronous_commit = off")
            shop.run("ALTER SYSTEM SET wal_writer_delay = '10s'")
            shop.run("SELECT pg_reload_conf()")
            shop.run("CHECKPOINT")
        else:
            shop.run("SET GLOBAL innodb_flush_log_at_timeout = 8, GLOBAL innodb_flush_log_at_trx_commit = 0")
        assert [outcome_of(shop.erase(id)) for id in (1, 2)] == ["Erased", "Erased"]
        server.crash()
        server.start()
        assert Database(server, database.name).dump() == {"users": [], "orders": []}


@pytest.mark.parametrize("kind", SERVERS.values())
def test_two_servers_whose_databases_have_one_name_are_told_apart(embedded, kind):
    with kind() as here, kind() as there, here.database() as database:
        with there.connect(None) as admin:
            admin.cursor().execute(f"CREATE DATABASE {database.name}")
        shop, other = Shop(embedded, database), Database(there, database.name)
        shop.run(SCHEMA.replace("users (id),", "users (id) ON DELETE SET NULL,"))
        other.run("CREATE TABLE orders (user_id int); INSERT INTO orders VALUES (1), (2)")
        shop.declare(TABLES[1], name="till", url=other.url, order=1)
        uncovered = [f"{'public' if database.is_postgres else database.name}.orders"]
        assert shop.declare(USERS).get("uncovered") == uncovered
        request = shop.finished({"id": shop.ask(1)})
        assert (request["targets"][0]["uncovered"], other.sql("SELECT * FROM orders")) == (uncovered, ["2"])

        # While the other server cannot say who it is, nobody can claim that the table is covered.
        there.crash()
        assert shop.declare(USERS).get("uncovered") == uncovered


def test_one_server_under_two_names_is_one(embedded, database):
    shop = Shop(embedded, database, "--allow-target-host", "localhost")
    shop.run(SCHEMA)
    shop.declare(TABLES[1], name="till", url=database.url.replace("127.0.0.1", "localhost"), order=1)
    assert "uncovered" not in shop.declare(USERS)
    assert [target["erased"] for target in shop.finished({"id": shop.ask(1)})["targets"]] == [1, 1]


def test_nothing_leaks_to_the_other_clients_of_a_pooler(embedded, postgres):
    postgres.run(SCHEMA)
    with Pgbouncer(postgres.server) as pooler:
        shop = Shop(embedded, postgres)
        pooled = Database(pooler, postgres.name)
        look = "SELECT pg_backend_pid(), name, setting FROM pg_settings ORDER BY 2"
        before = pooled.run(look)
        shop.declare(*TABLES, url=pooled.url)
        assert list(shop.exported_rows("ada@example.com")) == ["orders", "users"]
        assert counts(shop.erase("ada@example.com")["targets"][0]) == ERASED
        assert pooled.run(look) == before
        assert pooled.run("SELECT * FROM pg_prepared_statements") == []


def is_waiting(database):
    postgres = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    mariadb = "SHOW GLOBAL STATUS WHERE variable_name = 'innodb_row_lock_current_waits' AND value > 0"
    return database.run(postgres if database.is_postgres else mariadb)


def test_an_erasure_that_loses_a_deadlock_changes_nothing_and_is_tried_again(shop):
    shop.run(SCHEMA + "INSERT INTO orders VALUES " + ", ".join(f"({id}, 2, 0)" for id in range(3, 200)))
    shop.declare(*TABLES)
    rival = Database(shop.database.server, shop.database.name)
    # PostgreSQL fails whoever notices first, and MariaDB whoever has changed least.
    rival.run("SET deadlock_timeout = '1h'" if rival.is_postgres else "SELECT 1")
    rival.run("BEGIN; UPDATE orders SET total = 1")
    request = shop.ask(1)
    eventually(lambda: is_waiting(shop.database))
    closing = threading.Thread(target=rival.run, args=["UPDATE users SET email = email WHERE id = 1"])
    closing.start()
    assert "deadlock" in shop.trouble(request).lower()
    closing.join()
    assert len(shop.sql("SELECT * FROM users")) == 2
    rival.run("COMMIT")
    assert counts(shop.settled(request)["targets"][0]) == ERASED


def test_a_lock_that_is_never_given_up_times_out(shop):
    shop.run(SCHEMA)
    shop.declare(*TABLES)
    rival = Database(shop.database.server, shop.database.name)
    rival.run("BEGIN; UPDATE orders SET total = 1")
    request = shop.ask(1)
    assert "timeout" in shop.trouble(request)
    rival.run("COMMIT")
    assert counts(shop.settled(request)["targets"][0]) == ERASED


def stop_midway(shop):
    """Gives a request that has deleted the person's orders, and waits to delete their user."""
    rival = Database(shop.database.server, shop.database.name)
    shop.run("CREATE TABLE logins (user_id int REFERENCES users (id) ON DELETE SET NULL)")
    shop.run("INSERT INTO logins VALUES (1)")
    rival.run("BEGIN; DELETE FROM logins")
    request = shop.ask(1)
    eventually(lambda: is_waiting(shop.database))
    return request, rival


def test_a_failover_midway_loses_no_count(embedded):
    with Postgres() as primary, primary.database() as database, Postgres(copy_of=primary) as standby:
        shop, copy = Shop(embedded, database), Database(standby, database.name)
        shop.run(SCHEMA)
        hosts = f"127.0.0.1:{standby.port},127.0.0.1:{primary.port}"
        shop.declare(*TABLES, url=f"postgres://shop@{hosts}/{database.name}?target_session_attrs=read-write")
        request, _rival = stop_midway(shop)
        eventually(lambda: copy.dump().get("logins"))
        primary.crash()
        assert shop.trouble(request) and copy.sql("SELECT id FROM orders ORDER BY 1") == ["1", "2"]
        copy.run("SELECT pg_promote()")
        assert counts(shop.settled(request)["targets"][0]) == ERASED
        assert copy.sql("SELECT id FROM users") == ["2"]


def test_a_crash_of_mariadb_midway_loses_no_count(embedded):
    with Mariadb() as server, server.database() as database:
        shop = Shop(embedded, database)
        shop.run(SCHEMA)
        shop.declare(*TABLES)
        request, _rival = stop_midway(shop)
        server.crash()
        assert shop.trouble(request)
        server.start()
        assert counts(shop.settled(request)["targets"][0]) == ERASED


def test_no_message_or_log_holds_a_password_or_a_rows_values(shop):
    shop.run(SCHEMA)
    if shop.database.is_postgres:
        shop.run("""
            CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
                $$ BEGIN RAISE 'not %', OLD.email USING ERRCODE = '42501'; END $$;
            CREATE TRIGGER refuse BEFORE DELETE ON users FOR EACH ROW EXECUTE FUNCTION refuse();
        """)
    else:
        signal = "SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = OLD.email, MYSQL_ERRNO = 1142"
        shop.run(f"CREATE TRIGGER refuse BEFORE DELETE ON users FOR EACH ROW {signal}")
    said = [shop.refusal(*TABLES, url=url) for url in [shop.database.url_for("stranger"), f"{shop.database.url}?x=1"]]
    shop.declare(*TABLES)
    said += [shop.trouble(shop.ask(1)), shop.site.process.log]
    assert "trigger" in said[2] and not [text for text in said if PASSWORD in text or "ada@" in text]
    assert shop.sql("SELECT id FROM orders ORDER BY 1") == ["1", "2"]
