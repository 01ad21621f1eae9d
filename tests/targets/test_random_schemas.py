"""Seeded random schemas, rows and specs. A spec is refused, or leaves exactly what a simple model says."""

import os
import random
from collections import Counter
from dataclasses import dataclass

from harness.shop import Shop

CASES = int(os.environ.get("EFFACE_RANDOM_SCHEMAS", 40))
ACTIONS = ["NO ACTION", "RESTRICT", "CASCADE", "SET NULL"]
PERSON = 1


@dataclass
class Key:
    child: str
    column: str
    parent: str
    action: str
    required: bool


class Case:
    """`t0` has the people. Every table has `id`, `who`, which may name one of them, `note`, and references `k0`…"""

    def __init__(self, seed, is_postgres):
        self.random = chance = random.Random(seed)
        self.tables = [f"t{number}" for number in range(chance.randint(2, 5))]
        self.keys = []
        for number in range(chance.randint(len(self.tables) - 1, 2 * len(self.tables))):
            child, parent = chance.choice(self.tables), chance.choice(self.tables)
            action = chance.choice(ACTIONS + ["SET DEFAULT", "NO ACTION DEFERRABLE"] * is_postgres)
            required = parent < child and not action.startswith("SET") and chance.random() < 0.5
            self.keys.append(Key(child, f"k{number}", parent, action, required))
        self.rows = {(table, id): self.row(table, id) for table in self.tables for id in range(1, 5)}
        self.entries = {"t0": {"subject": True, "through": None, "masks": self.masks("t0")}}
        for table in chance.sample(self.tables[1:], len(self.tables) - 1):
            down = [(key, "down") for key in self.keys if key.child == table and key.parent in [*self.entries, table]]
            up = [(key, "up") for key in self.keys if key.parent == table and key.child in self.entries]
            through = chance.choice([*down, *up, None])
            subject = not through or through[0].child == through[0].parent or chance.random() < 0.4
            if chance.random() < 0.9:
                self.entries[table] = {"subject": subject, "through": through, "masks": self.masks(table)}

    def row(self, table, id):
        who = id if table == "t0" else self.random.choice([PERSON, 2, None])
        row = {"id": id, "who": who, "note": "private"}
        for key in self.keys_of(table):
            row[key.column] = self.random.choice([1, 2, 3, 4] + [None] * (0 if key.required else 3))
        return row

    def masks(self, table):
        if self.random.random() < 0.75:
            return {}
        nullable = [key.column for key in self.keys_of(table) if not key.required and self.random.random() < 0.7]
        return {"note": "Erased"} | dict.fromkeys(nullable, "Nullify")

    def keys_of(self, table):
        return [key for key in self.keys if key.child == table]

    def sql(self):
        statements = []
        for table in self.tables:
            columns = "".join(f", {key.column} int {'NOT NULL' * key.required}" for key in self.keys_of(table))
            statements.append(f"CREATE TABLE {table} (id int PRIMARY KEY, who int, note varchar(20){columns})")
        for (table, _), row in self.rows.items():
            values = ", ".join("NULL" if value is None else repr(value) for value in row.values())
            statements.append(f"INSERT INTO {table} VALUES ({values})")
        for key in self.keys:
            reference = f"({key.column}) REFERENCES {key.parent} (id) ON DELETE {key.action}"
            statements.append(f"ALTER TABLE {key.child} ADD FOREIGN KEY {reference}")
        return "; ".join(statements)

    def spec(self):
        for table, entry in self.entries.items():
            fields = {"name": table, "columns": entry["masks"]} | ({"subjectColumn": "who"} if entry["subject"] else {})
            if entry["through"]:
                key, way = entry["through"]
                link = (key.parent, key.column, "id") if way == "down" else (key.child, "id", key.column)
                fields["through"] = dict(zip(["table", "column", "equals"], link, strict=True))
            yield fields

    def references(self):
        """Each is a key, a child and a parent."""
        for key in self.keys:
            for (table, id), row in self.rows.items():
                if table == key.child and row[key.column] is not None:
                    yield key, (table, id), (key.parent, row[key.column])

    def owner(self, place):
        return self.rows[place]["who"] if self.entries.get(place[0], {}).get("subject") else None

    def goes(self, key, way):
        return self.entries.get(key.child if way == "down" else key.parent, {}).get("through") == (key, way)

    def theirs(self):
        theirs, references = {place for place in self.rows if self.owner(place) == PERSON}, list(self.references())

        def is_shared(parent):
            referrers = [(key, child) for key, child, to in references if to == parent and child not in theirs]
            return any(not self.goes(key, "down") or self.owner(child) for key, child in referrers)

        for _ in self.rows:
            for key, child, parent in references:
                if self.goes(key, "down") and parent in theirs and not self.owner(child):
                    theirs.add(child)
                if self.goes(key, "up") and child in theirs and not self.owner(parent) and not is_shared(parent):
                    theirs.add(parent)
        return theirs

    def expected(self):
        """The rows that are left, and the counts by table and kind."""
        theirs = self.theirs()
        deleted = {place for place in theirs if not self.entries[place[0]]["masks"]}
        going = set(deleted)
        for _ in self.rows:
            for key, child, parent in self.references():
                cannot_stay = key.required if key.child in self.entries else key.action == "CASCADE"
                if parent in going and cannot_stay:
                    going.add(child)
        left = {place: dict(row) for place, row in self.rows.items() if place not in going}
        for place in theirs - going:
            left[place] |= {
                column: {"Erased": "*ERASED*"}.get(fate) for column, fate in self.entries[place[0]]["masks"].items()
            }
        for key, child, parent in self.references():
            if parent in going and child in left:
                left[child][key.column] = None
        counts = Counter()
        for place, row in self.rows.items():
            if place[0] in self.entries and left.get(place) != row:
                counts[
                    place[0], "masked" if place in left else "deleted" if place in deleted else "others_deleted"
                ] += 1
            elif place in going:
                counts[place[0], "deleted"] += 1
        assert not (going - deleted) & theirs, "a row that is to be masked would be destroyed"
        return left, counts


def rows_in(database):
    return {(table, row["id"]): row for table, rows in database.dump().items() for row in rows}


def test_a_spec_is_refused_or_leaves_what_the_model_says(embedded, database):
    shop, endings = Shop(embedded, database), Counter()
    for seed in range(CASES):
        case = Case(seed, database.is_postgres)
        with database.server.database() as own:
            own.run(case.sql())
            if not shop.declare(*case.spec(), url=own.url, ready=None)["ready"]:
                endings["refused"] += 1
                continue
            (left, counts), request = case.expected(), shop.erase(PERSON, allow_missing=True)
            asks = any(kind == "others_deleted" or table not in case.entries for table, kind in counts)
            assert request["targets"][0].get("needs_confirmation", False) == asks, seed
            if asks:
                assert rows_in(own) == case.rows, seed
                request = shop.confirm(request)
            endings["asked" if asks else "erased"] += 1
            assert rows_in(own) == left, seed
            told = {
                (table["name"], kind): rows for table in request["targets"][0]["tables"] for kind, rows in table.items()
            }
            assert {place: rows for place, rows in told.items() if place[1] != "name" and rows} == counts, seed
    assert endings["erased"] > CASES / 3 and endings["asked"] and endings["refused"], endings
