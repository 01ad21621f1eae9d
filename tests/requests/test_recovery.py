"""Restores that go wrong in the ways that real ones do, and the steps that have to end all the same."""

import itertools
import json
import shutil

import pytest
from harness.aws import TABLES
from harness.product import Installation, binary, claims, condition, efface, eventually, resource, run, shell_blocks

DAY = 86_400_000


def back_up(site):
    """Gives what puts the tables back as they are now."""
    site.process.stop()
    backup = site.aws.backup(site.prefix)
    site.start(*site.flags)

    def restore():
        site.api.send("GET", "/subjects/nobody")
        site.process.stop()
        site.aws.restore(backup)

    return restore


def acknowledge(site, *flags, **options):
    return site.efface("replay", "--acknowledge-restore", "A drill", *flags, **options)


def is_hidden(site, id):
    return site.api.send("GET", f"/subjects/{id}/records/news").status_code in (404, 410)


def test_the_steps_for_the_embedded_store_work_as_written(embedded, tmp_path):
    api = embedded.start().api
    erased, held = api.person("NEWS"), api.person("NEWS")
    embedded.process.stop()
    (backup := tmp_path / "backup").mkdir()
    for file in embedded.data.glob("store.db*"):
        shutil.copy(file, backup)
    api = embedded.start().api
    embedded.apply("hold", resource("LegalHold", "case", subjectId=held))
    embedded.reason("legalholds", "case", "InForce")
    (embedded.manifests / "hold.yaml").unlink()
    newcomer = api.person("NEWS", identifiers={"email": "new@example.com"})
    for id in (erased, newcomer):
        api.certified(api.erase(id))
    embedded.process.stop()

    _, steps = shell_blocks("restore.md", "With the embedded store")
    script = f'efface() {{ {binary()} "$@"; }}\n{steps}'
    output = run("bash", "-euc", script, env={"data": str(embedded.data), "backup": str(backup)}).stdout
    assert "had to replay 2. Put back 1 rule." in output and "None of its steps is left" in output
    api = embedded.start().api
    assert is_hidden(embedded, erased)
    assert api.certified(api.erase(held))["phase"] == "Retained"
    # Only a marker can lead from this address to its owner, of whom the backup knew nothing.
    again = {"subject_identifier": {"type": "email", "value": "new@example.com"}, "confirm_deletion": True}
    again = api.certified(api.ok("POST", "/data-requests/delete", again)["id"])
    assert condition(again, "Complete")["reason"] == "AlreadyErased"


def test_a_restore_to_before_both_rotations_is_acknowledged_and_the_lost_key_still_verifies(on_moto, tmp_path):
    id = on_moto.start().api.person("NEWS")
    restore, first_key = back_up(on_moto), on_moto.env["EFFACE_ROOT_KEY_FILE"]
    (second_key := tmp_path / "second").write_text(efface("keygen").stdout)
    on_moto.efface("rotate", "signing-key")
    on_moto.efface("rotate", "root-key", "--new-root-key-file", second_key)
    on_moto.env["EFFACE_ROOT_KEY_FILE"] = str(second_key)
    # The new key signs only after two minutes, and a replica's clock has to agree with its store's.
    with on_moto.clocks_ahead(seconds=180):
        api = on_moto.start().api
        certificate = api.certified(api.erase(id))["evidence"]["certificate"]
        signer = claims(f".{certificate}")["kid"]
        assert signer == api.get("/.well-known/jwks.json")["keys"][1]["kid"]
        restore()

        assert "after a restore may be an earlier one" in acknowledge(on_moto, status=1).stderr
        on_moto.env["EFFACE_ROOT_KEY_FILE"] += f",{first_key}"
        assert "The restore is on record" in acknowledge(on_moto).stdout
        assert is_hidden(on_moto.start(), id)
        keys = json.dumps(on_moto.api.get("/.well-known/jwks.json"))
        (tmp_path / "certificate").write_text(certificate)
        efface("certificate", "verify", tmp_path / "certificate", "--jwks", "-", input=keys)
        (filed,) = (on_moto.data / "receipts").glob(f"signing-key.*{signer}.json")
        efface("certificate", "verify", tmp_path / "certificate", "--jwks", filed)
        on_moto.efface("audit", "verify")


def test_with_no_receipts_it_is_acknowledged_only_if_the_head_shows_that_there_were_none(on_moto):
    id = on_moto.start().api.person("NEWS")
    back_up(on_moto)()
    shutil.rmtree(on_moto.data / "receipts")
    assert "The restore is on record" in acknowledge(on_moto).stdout

    restore = back_up(on_moto.start())
    on_moto.api.certified(on_moto.api.erase(id))
    restore()
    shutil.rmtree(on_moto.data / "receipts")
    assert "cannot read the filed receipts" in acknowledge(on_moto, status=1).stderr
    (on_moto.data / "receipts").mkdir()
    assert "was filed after the backup, and is not there" in acknowledge(on_moto, status=1).stdout
    assert on_moto.start().api.send("GET", "/readyz").status_code == 503
    assert "LOST the receipt" in acknowledge(on_moto, "--accept-lost-receipts").stdout
    assert "(some receipts were lost): A drill" in on_moto.efface("audit", "verify").stdout


def test_one_folder_serves_for_receipts_and_heads_and_for_two_installations(on_moto, aws, tmp_path):
    (tmp_path / "neighbour").mkdir()
    sites = [on_moto, Installation(tmp_path / "neighbour", aws)]
    for site in sites:
        site.env |= {"EFFACE_RECEIPTS": str(tmp_path / "outside"), "EFFACE_LEDGER_HEAD": str(tmp_path / "outside")}
        site.start().api.person("NEWS", id="ada")
    restore = back_up(on_moto)
    for site in sites:
        site.api.certified(site.api.erase("ada"))
    restore()
    assert "Read 1 receipt, and had to replay 1" in acknowledge(on_moto).stdout
    assert is_hidden(on_moto.start(), "ada")


@pytest.mark.parametrize("since_the_backup", ["an erasure", "a hold"])
def test_with_the_head_lost_too_the_receipts_give_the_restore_away(on_moto, since_the_backup):
    id = on_moto.start().api.person("NEWS")
    restore = back_up(on_moto)
    if since_the_backup == "a hold":
        on_moto.apply("hold", resource("LegalHold", "case", subjectId=id))
        on_moto.reason("legalholds", "case", "InForce")
        (on_moto.manifests / "hold.yaml").unlink()
    else:
        on_moto.api.certified(on_moto.api.erase(id))
    restore()

    def lose_the_head():
        shutil.rmtree(on_moto.data / "ledger")
        for copy in (on_moto.data / "receipts").glob("head.*"):
            copy.unlink()

    lose_the_head()
    assert on_moto.start().api.refusal("GET", f"/subjects/{id}/records/news") == (503, "UNAVAILABLE")
    assert on_moto.efface("doctor", status=1).stdout.endswith(
        "Next: efface replay --acknowledge-restore REASON --operator NAME\n"
    )
    on_moto.efface("replay")
    assert on_moto.api.send("GET", "/readyz").status_code == 503
    acknowledge(on_moto)
    eventually(lambda: on_moto.api.send("GET", "/readyz").ok)
    if since_the_backup == "a hold":
        assert on_moto.api.certified(on_moto.api.erase(id))["phase"] == "Retained"
    assert is_hidden(on_moto, id)

    # A store that is not behind them needs no head to serve.
    on_moto.process.stop()
    lose_the_head()
    assert on_moto.start().api.send("GET", "/readyz").ok


@pytest.mark.parametrize("survivor", ["its resource", "its filed copy"])
def test_a_policy_that_was_lengthened_after_the_backup_keeps_its_records(embedded, tmp_path, survivor):
    def policies(days):
        return [
            resource("RetentionPolicy", "live", purpose="LIVE", retentionDays=0, expireAfter=f"{days}d"),
            resource("RetentionPolicy", "deleted", purpose="DELETED", retentionDays=days),
        ]

    embedded.apply("lengthened", *policies(10))
    id, witness = embedded.start().api.person("LIVE", "DELETED"), embedded.api.person("ORDERS")
    for path in (f"{id}/records/deleted", f"{witness}/records/orders"):
        embedded.api.ok("DELETE", f"/subjects/{path}")
    embedded.process.stop()
    backup = {file.name: file.read_bytes() for file in embedded.data.glob("store.db*")}
    embedded.apply("lengthened", *policies(100))
    embedded.start().process.stop()
    for file in embedded.data.glob("store.db*"):
        file.unlink()
    for name, content in backup.items():
        (embedded.data / name).write_bytes(content)
    lost = (
        [embedded.manifests / "lengthened.yaml"] if "copy" in survivor else (embedded.data / "receipts").glob("rules.*")
    )
    for file in lost:
        file.unlink()

    embedded.move_clock("+40d")
    acknowledge(embedded)
    api = embedded.start("--sweep-interval", "200ms").api
    eventually(lambda: api.send("GET", f"/subjects/{witness}/records/orders").status_code == 404)
    assert api.get(f"/subjects/{id}/records/live")["value"] == "a value"
    assert api.send("GET", f"/subjects/{id}/records/deleted").status_code == 410


def key(row):
    return [row.get(name) for name in ("subject_id", "record_key", "seq", "pk", "sk")]


def halves(before, after):
    """Each store that has one of the rows which differ as it was before, or only one as it is after."""
    changed = [(table, row) for table in after for row in after[table] if row not in before[table]]
    changed = [(table, row) for table, row in changed if "ledger" not in str(row.get("pk"))]
    for (table, row), (base, other) in itertools.product(changed, [(before, after), (after, before)]):
        swapped = [one for one in other[table] if key(one) == key(row)]
        yield base | {table: swapped + [one for one in base[table] if key(one) != key(row)]}


def test_every_half_of_a_sign_up_with_its_first_record_is_mended(on_moto, aws):
    on_moto.start().api.person(id="ada")
    on_moto.process.stop()
    before = aws.backup(on_moto.prefix)
    on_moto.start("--only", "api").api.put("ada", "news")
    on_moto.api.person(id="bob", identifiers={"email": "bob@example.com"})
    on_moto.process.stop()
    stores = list(halves(before, aws.backup(on_moto.prefix)))
    assert len(stores) == 12
    for number, store in enumerate(stores):
        aws.restore(store)
        acknowledge(on_moto)
        on_moto.efface("doctor", "--repair")
        on_moto.efface("audit", "verify")
        api = on_moto.start("--only", "api").api
        api.put("ada", "more")
        assert "more" in [record["record_key"] for record in api.pages("/subjects/ada/records")], number
        bob = api.send("GET", "/subjects/bob").status_code
        found = api.send("POST", "/lookups", {"type": "email", "value": "bob@example.com"}).status_code
        assert (bob, found) in [(200, 200), (404, 404)], number
        on_moto.process.stop()


def test_a_copy_of_the_rules_version_that_is_out_of_step_stops_no_hold_and_is_mended(on_moto, aws):
    on_moto.start().process.stop()
    control = on_moto.prefix + "control"
    copy = next(row for row in aws.rows(control) if (row["pk"]["S"], row["sk"]["S"]) == ("guard#default", "3"))
    aws.put(control, copy | {"version": {"N": "1"}})
    assert on_moto.efface("doctor", status=1).stdout.endswith("Next: efface doctor --repair\n")
    on_moto.efface("doctor", "--repair")
    on_moto.efface("doctor")
    aws.put(control, copy | {"version": {"N": "1"}})
    on_moto.apply("hold", resource("LegalHold", "case", subjectId="ada"))
    on_moto.start().reason("legalholds", "case", "InForce")
    on_moto.efface("doctor")


def test_doctor_leads_from_new_tables_to_the_end_and_certificates_count_the_old_ones(on_moto, aws):
    old, api = on_moto.prefix, on_moto.start().api
    first, second = api.person("NEWS"), api.person("NEWS")
    on_moto.process.stop()
    aws.restore_as(new := f"{old}restored_1_", old, aws.note_moment(old))
    on_moto.env["EFFACE_TABLE_PREFIX"] = new

    def next_step():
        return json.loads(on_moto.efface("doctor", "--output", "json", status=None).stdout)["next"]

    def erase(id):
        return claims(on_moto.api.certified(on_moto.api.erase(id))["evidence"]["certificate"])

    # Nothing has happened since the backup, so only the prefix shows that these are other tables.
    assert on_moto.start("--metrics-listen", "127.0.0.1:0").api.send("GET", "/readyz").status_code == 503
    assert next_step() == "efface replay --acknowledge-restore REASON --operator NAME"
    acknowledge(on_moto)
    for table in TABLES:
        aws.turn_recovery_on(new + table, days=7)
    on_moto.process.stop()
    on_moto.start("--metrics-listen", "127.0.0.1:0")
    eventually(lambda: on_moto.metric("old_tables") == 1)
    certificate = erase(first)
    assert certificate["backups_unreadable_at"] is None and "before a restore" in certificate["backups_exclude"][-1]
    assert next_step().endswith(f"aws dynamodb delete-table --table-name {old}subjects")

    # Tables that are gone back to have never heard of the new ones.
    on_moto.process.stop()
    for prefix, replaced in [(old, new), (new, old)]:
        on_moto.env["EFFACE_TABLE_PREFIX"] = prefix
        acknowledge(on_moto)
        assert f"{replaced}subjects still has the keys" in on_moto.efface("doctor").stdout
    on_moto.start()

    aws.dynamodb.delete_table(TableName=f"{old}subjects")
    assert next_step() is None
    certificate = erase(second)
    assert round((certificate["backups_unreadable_at"] - certificate["completed_at"]) / DAY) == 35
    assert "before a restore" not in str(certificate["backups_exclude"])


def test_doctor_and_a_metric_tell_of_receipts_that_go_with_their_pod_and_of_kinesis(on_moto, aws, tmp_path):
    def faults():
        findings = json.loads(on_moto.efface("doctor", "--output", "json", status=None).stdout)["findings"]
        return [finding["message"].split(",")[0] for finding in findings if finding["level"] == "fault"]

    on_moto.env["EFFACE_EPHEMERAL_DATA_DIR"] = "true"
    assert on_moto.start("--metrics-listen", "127.0.0.1:0").metric("receipts_ephemeral") == 1
    assert faults() == ["receipts are lost with each pod"]
    on_moto.env["EFFACE_RECEIPTS"] = str(tmp_path / "volume")
    destinations = {"subjects": ["DISABLED", "ENABLING"], "records": ["DISABLED"], "audit_events": ["ACTIVE"]}
    aws.kinesis |= {on_moto.prefix + table: statuses for table, statuses in destinations.items()}
    assert faults() == [f"{on_moto.prefix}subjects streams to Kinesis"]
