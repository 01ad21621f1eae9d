"""PostgreSQL, PgBouncer, MariaDB and MySQL, each started in a folder of its own."""

import os
import re
import shutil
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pymysql

from .product import Process, free_port, run, unique
from .tools import need

PASSWORD = "hunter2-is-secret"
# PostgreSQL and PgBouncer refuse to run as root.
UNPRIVILEGED = {"user": "nobody", "cwd": "/"} if os.getuid() == 0 else {}
# Debian has no MySQL. Given the path of its `mysqld`, the tests that run on both other servers run on it too.
MYSQLD = os.environ.get("EFFACE_TEST_MYSQLD")


def program(name):
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    found = shutil.which(name, path=os.pathsep.join([*map(str, debian), os.environ["PATH"], "/usr/sbin"]))
    assert found, f"{name} is not installed: run scripts/install-tools"
    return found


class Server:
    def __init__(self):
        self.folder, self.port = Path(tempfile.mkdtemp()), free_port()
        if UNPRIVILEGED:
            shutil.chown(self.folder, "nobody")

    def launch(self, command, ready):
        self.process = Process(command, self.folder / f"{unique()}.log", **UNPRIVILEGED)
        # It may outlive the test that starts it.
        Process.running.remove(self.process)
        self.process.says(ready)

    def own(self, path):
        """A private copy of a file, such as a key."""
        copy = Path(shutil.copy(path, self.folder))
        copy.chmod(0o600)
        if UNPRIVILEGED:
            shutil.chown(copy, "nobody")
        return copy

    def spelt(self, sql):
        return sql

    def crash(self):
        self.process.child.send_signal(self.abrupt)
        self.process.child.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self.folder, ignore_errors=True)

    @contextmanager
    def database(self):
        """A new, empty one."""
        name = unique("shop_")
        with self.connect(None) as admin:
            admin.cursor().execute(f"CREATE DATABASE {name}")
        database = Database(self, name)
        yield database
        database.connection.close()


class Postgres(Server):
    kind, scheme, abrupt = "postgres", "postgres", signal.SIGQUIT

    def __init__(self, tls=None, copy_of=None):
        """`tls` is a certificate and its key. A copy starts as a standby of the other server."""
        need("postgres")
        super().__init__()
        data = self.folder / "data"
        if copy_of:
            source = ["-h", "127.0.0.1", "-p", copy_of.port, "-U", "shop", "-c", "fast"]
            run(program("pg_basebackup"), "-D", data, "-R", "--no-sync", *source, **UNPRIVILEGED)
        else:
            run(program("initdb"), "-D", data, "-U", "shop", "-A", "trust", "-E", "UTF8", "--no-sync", **UNPRIVILEGED)
        command = [program("postgres"), "-D", data, "-h", "127.0.0.1", "-p", self.port, "-k", "", "-F"]
        if tls:
            command += ["--ssl=on", f"--ssl_cert_file={self.own(tls[0])}", f"--ssl_key_file={self.own(tls[1])}"]
        self.command = [*command, "--max_locks_per_transaction=512"]
        self.start()

    def start(self):
        self.launch(self.command, "ready to accept")

    def connect(self, name):
        return psycopg.connect(
            host="127.0.0.1", port=self.port, user="shop", dbname=name or "postgres", autocommit=True
        )


class Mariadb(Server):
    kind, scheme, abrupt = "mysql", "mysql", signal.SIGKILL

    def __init__(self, tls=None):
        need("mariadb")
        super().__init__()
        common = ["--no-defaults", f"--datadir={self.folder / 'data'}", "--innodb-log-file-size=32M"]
        # A server that starts deletes every temporary table that it finds, also those of another server.
        common.append(f"--tmpdir={self.folder}")
        run(program("mariadb-install-db"), *common, "--skip-test-db", "--skip-name-resolve", **UNPRIVILEGED)
        first = self.folder / "first.sql"
        first.write_text(f"GRANT ALL ON *.* TO shop@'127.0.0.1' IDENTIFIED BY '{PASSWORD}' WITH GRANT OPTION;\n")
        self.command = [program("mariadbd"), *common, "--bind-address=127.0.0.1", f"--port={self.port}"]
        self.command += [f"--socket={self.folder / 'socket'}", f"--init-file={first}", "--skip-name-resolve"]
        self.command += ["--character-set-server=utf8mb4"]
        if tls:
            self.command += [f"--ssl-cert={self.own(tls[0])}", f"--ssl-key={self.own(tls[1])}"]
        self.start()

    def start(self):
        self.launch(self.command, "ready for connections")

    def connect(self, name):
        """Double quotes are for names here, as in PostgreSQL."""
        return pymysql.connect(
            host="127.0.0.1",
            port=self.port,
            user="shop",
            password=PASSWORD,
            database=name,
            autocommit=True,
            client_flag=pymysql.constants.CLIENT.MULTI_STATEMENTS,
            sql_mode="ANSI_QUOTES,STRICT_ALL_TABLES",
        )


class Mysql(Mariadb):
    def __init__(self, tls=None):
        need("mariadb")
        Server.__init__(self)
        common = [MYSQLD, "--no-defaults", f"--datadir={self.folder / 'data'}", "--skip-auto-generate-certs"]
        common += ["--character-set-server=utf8mb4", "--collation-server=utf8mb4_0900_ai_ci"]
        common.append(f"--tmpdir={self.folder}")
        run(*common, "--initialize-insecure", **UNPRIVILEGED)
        first = self.folder / "first.sql"
        first.write_text(
            f"CREATE USER IF NOT EXISTS shop@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n"
            "GRANT ALL ON *.* TO shop@'127.0.0.1' WITH GRANT OPTION;\n"
        )
        self.command = [*common, "--bind-address=127.0.0.1", f"--port={self.port}", "--mysqlx=OFF"]
        self.command += [f"--socket={self.folder / 'socket'}", f"--init-file={first}", "--skip-name-resolve"]
        self.command += ["--sync-binlog=0"]
        if tls:
            self.command += [f"--ssl-cert={self.own(tls[0])}", f"--ssl-key={self.own(tls[1])}"]
        self.start()

    def spelt(self, sql):
        """MySQL 8 has no type for UUIDs. It takes a foreign key in a column's definition, and ignores it."""
        column = r'(ADD )?("[^"]+"|\w+) (\w+(?:\(\d+\))?(?: NOT NULL)?) REFERENCES'
        sql = re.sub(column, r"\1\2 \3, \1FOREIGN KEY (\2) REFERENCES", sql)
        assert sql.count("REFERENCES") == sql.count("FOREIGN KEY"), sql
        return sql.replace(" uuid ", " char(36) ")


SERVERS = {"postgres": Postgres, "mariadb": Mariadb} | ({"mysql": Mysql} if MYSQLD else {})


class Pgbouncer(Server):
    """In transaction mode, with one connection to the server that every client shares."""

    scheme, abrupt = "postgres", signal.SIGKILL

    def __init__(self, server):
        need("pgbouncer")
        super().__init__()
        (self.folder / "users").write_text('"shop" ""\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={server.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {self.port}\nunix_socket_dir =\nauth_type = trust\nauth_file = {self.folder / 'users'}\n"
            "pool_mode = transaction\ndefault_pool_size = 1\n"
        )
        self.launch([program("pgbouncer"), self.folder / "pgbouncer.ini"], "process up")

    connect = Postgres.connect


class Database:
    def __init__(self, server, name):
        self.server, self.name, self.connection = server, name, server.connect(name)
        self.url = self.url_for("shop")

    @property
    def is_postgres(self):
        return self.server.scheme == "postgres"

    def url_for(self, user):
        return f"{self.server.scheme}://{user}:{PASSWORD}@127.0.0.1:{self.server.port}/{self.name}"

    def user(self, *grants):
        """The URL of a new user. Each grant is like `SELECT ON users`."""
        name = unique("u")
        if self.is_postgres:
            self.run(f"CREATE ROLE {name} LOGIN")
        else:
            self.run(f"CREATE USER {name} IDENTIFIED BY '{PASSWORD}'")
        self.run("; ".join(f"GRANT {grant} TO {name}" for grant in grants))
        return self.url_for(name)

    def run(self, text, values=None):
        """The rows of the first statement."""
        with self.connection.cursor() as cursor:
            cursor.execute(self.server.spelt(text), values)
            rows = list(cursor.fetchall()) if cursor.description else []
            while cursor.nextset():
                pass
            return rows

    def sql(self, text):
        """Each row as one text, with its values between bars."""
        return ["|".join("" if value is None else str(value) for value in row) for row in self.run(text)]

    def backup(self):
        """By the server's own dump program. Gives a function that restores it."""
        port = self.server.port
        if self.is_postgres:
            login = ["-h", "127.0.0.1", "-p", port, "-U", "shop", self.name]
            save, load = [program("pg_dump"), "--clean"], [program("psql"), "-v", "ON_ERROR_STOP=1"]
        else:
            login = ["--no-defaults", "-h", "127.0.0.1", "-P", port, "-u", "shop", f"-p{PASSWORD}", self.name]
            save, load = [program("mariadb-dump")], [program("mariadb")]
        text = run(*save, *login).stdout
        return lambda: run(*load, *login, input=text)

    def dump(self):
        """Every table's rows, each a mapping from its columns."""
        schema, tables = "public" if self.is_postgres else self.name, {}
        listing = "SELECT table_name FROM information_schema.tables WHERE table_schema = %s"
        for (table,) in self.run(listing, [schema]):
            with self.connection.cursor() as cursor:
                cursor.execute('SELECT * FROM "{}"'.format(table.replace('"', '""')))
                names = [column[0] for column in cursor.description]
                tables[table] = sorted((dict(zip(names, row, strict=True)) for row in cursor.fetchall()), key=repr)
        return tables
