"""A database whose rows expire under the policy of the purpose VISITS."""

from datetime import UTC, datetime, timedelta

from .product import annotated, condition, resource
from .shop import Shop, secret

VISITS = {"name": "visits", "subjectColumn": "user_id", "purpose": "VISITS", "timeColumn": "at", "expire": True}


def ago(**age):
    return datetime.now(UTC).replace(microsecond=0, tzinfo=None) - timedelta(**age)


def visits_policy(expire_after, namespace="default", **spec):
    return resource(
        "RetentionPolicy", "visits", namespace, purpose="VISITS", retentionDays=0, expireAfter=expire_after, **spec
    )


def tables_in(report):
    """Each table's counts, without those that are zero."""
    return {table["name"]: {k: v for k, v in table.items() if v and k != "name"} for table in report}


class ExpiringShop(Shop):
    """Visits expire after 30 days."""

    def __init__(self, site, database, *flags):
        site.apply("visits", visits_policy("30d"))
        super().__init__(site, database, "--sweep-interval", "200ms", "--metrics-listen", "127.0.0.1:0", *flags)
        site.reason("retentionpolicies", "visits", "InForce")
        self.time = "timestamp" if database.is_postgres else "datetime"

    def add_visits(self, ids, user, **age):
        self.run(f"CREATE TABLE IF NOT EXISTS visits (id int PRIMARY KEY, user_id int, at {self.time})")
        self.run("INSERT INTO visits VALUES " + ", ".join(f"({id}, {user}, '{ago(**age)}')" for id in ids))

    def ids(self, table="visits"):
        return [id for (id,) in self.run(f"SELECT id FROM {table} ORDER BY id")]

    def expire(self, *tables, confirm=None, **beside):
        spec = {self.database.server.kind: {"secretRef": {"name": "shop"}, "tables": tables} | beside}
        target = annotated(resource("DataTarget", "shop", **spec), confirm_expiry=confirm)
        self.site.apply("shop", secret("shop", url=self.database.url), target)

    def status_when(self, holds, seconds=90):
        return self.site.status_when("datatargets", "shop", lambda one: "expiry" in one and holds(one), seconds)

    def question(self, rows):
        """What the brake says, once it has counted so many."""
        status = self.status_when(
            lambda status: (
                condition(status, "Stalled").get("reason") == "WouldPurgeRecords"
                and status["expiry"]["rowsDue"] == rows
            )
        )
        return condition(status, "Stalled")["message"]

    def run_of(self, rows, seconds=90):
        """The tables of a run that has ended, and took so many rows for their age."""

        def has_ended(status):
            run = status["expiry"].get("lastRun", {})
            return run.get("endedAt") and run["rowsExpired"] == rows

        return tables_in(self.status_when(has_ended, seconds)["expiry"]["lastRun"]["tables"])
