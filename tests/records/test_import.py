"""Moving in and out with the built binary, and the controller's scans of what was moved in."""

import gzip
import json
import re
import time

from harness.product import Process, binary, condition, eventually, policies, resource, run, shell_blocks

DAY = 86_400_000


def lines(subjects, records=10, purpose="ORDERS"):
    for subject in range(subjects):
        for key in range(records):
            row = {"subject_id": f"s{subject}", "identifiers": {"email": f"s{subject}@example.com"}}
            yield json.dumps(row | {"record_key": f"k{key}", "purpose": purpose, "value": [subject, key]}) + "\n"


def dumped(site):
    return sorted(site.efface("dump").stdout.splitlines())


def test_the_manuals_commands_move_a_csv_file_and_a_dynamodb_export_in_and_everything_out(embedded, tmp_path):
    terms = {"purpose": "MARKETING", "retentionDays": 0, "expireAfter": "18mo"}
    embedded.apply("more", resource("RetentionPolicy", "marketing", **terms))
    embedded.apply("also", resource("RetentionPolicy", "fulfillment", purpose="FULFILLMENT", retentionDays=30))
    site = embedded.start()
    (data := tmp_path / "01700000000000-a1b2c3d4" / "data").mkdir(parents=True)
    (data.parent / "manifest-summary.json").write_text("{}")
    for name in ("a", "b"):
        item = {"pk": {"S": "USER#7"}, "sk": {"S": name}, "modified": {"N": "1700000000"}, "total": {"N": "0.10"}}
        (data / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps({"Item": item}).encode() + b"\n"))
    (tools := tmp_path / "bin").mkdir()
    (tools / "efface").symlink_to(binary())
    script = f"PATH={tools}:$PATH\n"
    for heading in ("A first import", "From DynamoDB", "Getting everything out"):
        script += "".join(shell_blocks("import.md", heading))
    output = run("bash", "-euc", script, cwd=tmp_path, env={"EFFACE_URL": site.url, "EFFACE_TOKEN": "admin"}).stdout

    assert "It would import 2 of 3 rows" in output and "1 left out: already expired" in output
    assert site.api.ok("POST", "/lookups", {"type": "email", "value": "ada@example.com"})["subject_id"] == "sub_1"
    assert site.api.get("/subjects/sub_1/records/address")["value"] == {"city": "London"}
    order = site.api.send("GET", "/subjects/7/records/b")
    assert '"total":0.10' in order.text and order.json()["updated_at"] == 1_700_000_000_000
    assert len((tmp_path / "all.jsonl").read_text().splitlines()) == 3 + 4

    other = {"EFFACE_URL": site.url, "EFFACE_TOKEN": "other"}
    embedded.apply(
        "theirs",
        *[
            resource("RetentionPolicy", p.lower(), "other", purpose=p, retentionDays=0)
            for p in ("MARKETING", "FULFILLMENT")
        ],
    )
    eventually(lambda: len(site.using("other").get("/policies")["items"]) == len(policies()) + 2)
    run(binary(), "import", tmp_path / "all.jsonl", env=other)
    assert sorted(run(binary(), "dump", env=other).stdout.splitlines()) == dumped(site)


def test_bad_rows_are_named_by_their_lines_through_both_doors_and_the_import_is_audited(embedded, tmp_path):
    site = embedded.start()
    site.api.certified(site.api.erase(site.api.person("NEWS", id="gone")))
    text = "Our customers\r\n\r\nsubject_id;record_key;purpose;value\r\n"
    text += 'ada;k;NEWS;"two\r\nlines"\r\nbob;k;TYPO;v\r\ngone;k;NEWS;v\r\n;k;NEWS;v\r\nzoë;k;ORDERS;007\r\n'
    (file := tmp_path / "people.csv").write_bytes(text.encode("utf-16"))
    tried = site.api.ok("POST", "/imports?dry_run=true", data=file.read_bytes())
    assert [note["line"] for note in tried["problems"]] == [6, 8] and tried["left_out"] == [
        {"line": 7, "reason": "erased"}
    ]
    assert site.api.pages("/subjects") == []
    limited = site.using("news").ok("POST", "/imports?dry_run=true", data=file.read_bytes())
    assert (limited["imported"], limited["problems"][-1]["line"]) == (1, 9)
    assert site.using("no-import").refusal("POST", "/imports", data=file.read_bytes()) == (403, "FORBIDDEN")
    assert site.api.refusal("POST", "/imports?dryrun=true", data=file.read_bytes()) == (400, "VALIDATION_FAILED")

    done = site.efface("import", file, "--list-left-out", "--output", "json", status=1)
    assert (
        re.findall(r"people.csv:(\d+): ", done.stderr) == ["6", "7", "8"] and "RetentionPolicy for TYPO" in done.stderr
    )
    counts = ["rows", "imported", "erased", "failed", "subjects_created"]
    assert [json.loads(done.stdout)[name] for name in counts] == [tried[name] for name in counts] == [5, 2, 1, 2, 2]
    assert [site.api.get(f"/subjects/{id}/records/k")["value"] for id in ("ada", "zoë")] == ["two\r\nlines", "007"]
    event = site.api.pages("/subjects/ada/audit-events")[1]
    assert (event["event_type"], event["actor"], event["item_key"]) == ("RECORD_IMPORTED", "key:admin", "k")
    last = [one for one in site.api.pages("/audit-events") if one["event_type"] == "IMPORT_COMPLETED"][-1]
    assert (last["details"]["imported"], last["request_id"]) == (2, event["request_id"])


def test_an_import_whose_command_and_server_are_killed_ends_with_each_record_once(embedded, tmp_path):
    site = embedded.start()
    (file := tmp_path / "records.jsonl").write_text("".join(lines(60, records=100)))
    env = {"EFFACE_URL": site.url, "EFFACE_TOKEN": "admin"}
    command = Process([binary(), "import", file], tmp_path / "import.log", env)
    eventually(lambda: site.api.get("/subjects?limit=1")["items"])
    command.kill()
    site.process.kill()
    # The route takes it as one stream, of unknown length.
    again = site.start().api.ok(
        "POST", "/imports", data=(line.encode() for line in lines(60, records=100)), timeout=300
    )
    assert again["imported"] > 0 and again["unchanged"] > 0 and again["imported"] + again["unchanged"] == 6000
    for id in ("s0", "s31", "s59"):
        assert [found["version"] for found in site.api.pages(f"/subjects/{id}/records")] == [1] * 100
    site.efface("audit", "verify")


def test_an_export_that_is_not_whole_or_is_wrongly_mapped_does_not_pass(embedded, tmp_path):
    site = embedded.start()
    (data := tmp_path / "export" / "data").mkdir(parents=True)
    listed = [{"itemCount": 2, "dataFileS3Key": f"AWSDynamoDB/1/data/{name}.json.gz"} for name in "ab"]
    (data.parent / "manifest-files.json").write_text("".join(json.dumps(file) + "\n" for file in listed))

    def save(name, *items):
        text = "".join(json.dumps({"Item": {key: {"S": item[key]} for key in item}}) + "\n" for item in items)
        (data / f"{name}.json.gz").write_bytes(gzip.compress(text.encode()))

    def imported(mapping, status):
        flags = ["--purpose", "NEWS", "--record-key", "k", "--map", f"subject_id=pk,{mapping}"]
        return site.efface("import", data.parent, *flags, status=status).stderr

    save("a", {"pk": "1"}, {"pk": "2"})
    assert "b.json.gz is in the export's manifest, and is missing" in imported("email=mail", 1)
    save("b", {"pk": "3", "mail": "3@example.com"})
    assert '"mial" is mapped, and no row has it' in imported("email=mial", 1)
    assert site.api.pages("/subjects") == []
    assert "has 1 item, and the export's manifest says 2" in imported("email=mail", 1)
    save("b", {"pk": "3", "mail": "3@example.com"}, {"pk": "4"})
    imported("email=mail", 0)
    assert len(site.api.pages("/subjects")) == 4


def test_a_body_that_breaks_off_says_what_was_imported(embedded):
    site = embedded.start()
    reply = site.api.send("POST", "/imports", data=gzip.compress("".join(lines(2)).encode())[:-4])
    assert reply.status_code == 400 and "Before that it imported 20 rows" in reply.json()["message"]
    assert site.api.pages("/audit-events")[-1]["event_type"] == "IMPORT_FAILED"


def test_a_dump_names_whoever_it_leaves_out(embedded):
    site = embedded.start()
    site.api.person("NEWS", id="ada")
    site.api.ok("PATCH", f"/subjects/{site.api.person('NEWS', id='bob')}", {"flags": {"blocked": True}})
    site.api.ok("POST", "/subjects", {"subject_id": ".."})
    done = site.efface("dump", status=1)
    assert {json.loads(line)["subject_id"] for line in done.stdout.splitlines()} == {"ada"}
    assert "no URL can hold" in done.stderr
    assert '"a value"' in site.efface(*re.search(r"restricted.+`efface (.+?)`", done.stderr)[1].split()).stdout


def test_every_scan_reads_motos_own_segments(on_moto, aws):
    def with_expiry(period):
        return resource("RetentionPolicy", "logs", purpose="LOGS", retentionDays=0, expireAfter=period)

    on_moto.apply("logs", with_expiry("30d"))
    on_moto.env["EFFACE_SCAN_SEGMENTS"] = "3"
    site = on_moto.start("--metrics-listen", "127.0.0.1:0")
    # A small table has one segment. moto is slow to reschedule, so most rows are of another purpose.
    logs = "".join(lines(7, records=3, purpose="LOGS")).replace('"k', '"log')
    site.efface("import", "-", input="".join(lines(7, records=77)) + logs)
    site.apply("logs", with_expiry("60d"))

    def is_applied(status):
        return status["observedGeneration"] == 2 and condition(status, "Ready")["reason"] == "InForce"

    site.status_when("retentionpolicies", "logs", is_applied, seconds=240)
    due_times = [int(row["purge_due_at"]["N"]) for row in aws.rows(site.prefix + "records") if "purge_due_at" in row]
    assert len(due_times) == 21 and min(due_times) > time.time() * 1000 + 59 * DAY
    segments = [row for row in aws.rows(site.prefix + "control") if row["pk"]["S"].startswith("policy#")]
    assert len(segments) == 3 and sum(json.loads(row["body"]["S"])["rows"] for row in segments) == 560
    aws.delete(site.prefix + "subjects", aws.rows(site.prefix + "subjects")[0])
    assert "80 rows without a key" in site.efface("doctor", status=1).stdout
    assert "there is no run to resume" in site.efface("doctor", "--resume", status=1).stderr
