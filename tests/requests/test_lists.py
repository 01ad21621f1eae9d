"""Request logs, as spreadsheets and help desks save them, through `efface erase --from-file`."""

import csv
import datetime
import io
import json
import os
import zipfile

import openpyxl
import pytest
from harness.product import Installation, run, unique

DAY = datetime.date(2026, 10, 2)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("site")).start()


def customer(site, id=None):
    id = site.api.person("NEWS", id=id, identifiers={"email": (email := f"{unique()}@example.com")})
    return id, email


def is_there(site, id):
    return site.api.send("GET", f"/subjects/{id}/records/news").ok


def rows_of(site, path, *flags, status=0):
    return json.loads(site.efface("erase", "--from-file", path, "--output", "json", *flags, status=status).stdout)[
        "rows"
    ]


def results(site, path, *flags, status=0):
    return [row["result"] for row in rows_of(site, path, *flags, status=status)]


def test_only_the_open_erasure_of_a_log_is_erased_and_running_it_again_repeats_nothing(site, tmp_path):
    people = [customer(site) for _ in range(5)]
    asks = ["erasure,open", "access,open", "erasure,denied", "Löschung,open", "erasure,awaiting ID"]
    lines = [f"{email},{ask},={unique()}" for (_, email), ask in zip(people, asks, strict=True)]
    (log := tmp_path / "log.csv").write_text("\n".join(["email,type,status,ticket", *lines]))
    assert results(site, log, status=1) == ["previewed", "previewed", "skipped", "unclear", "unclear"]
    before = site.api.pages("/data-requests?state=all")

    done = site.efface("erase", "--from-file", log, "--yes", "--report", report := tmp_path / "out.csv", status=1)
    assert "Column type: the type of request." in done.stderr and f"Line 2, {people[0][1]}: to be erased" in done.stderr
    outcomes = list(csv.DictReader(io.StringIO(report.read_text("utf-8-sig"))))
    assert [row["result"] for row in outcomes] == ["erased", "entered", "skipped", "unclear", "unclear"]
    assert all(row["reference"].startswith("'=") for row in outcomes)
    assert [is_there(site, id) for id, _ in people] == [False, True, True, True, True]
    assert site.api.get(f"/data-requests/{outcomes[1]['request']}")["state"] == "open"

    site.api.person("NEWS", id=people[0][0], identifiers={"email": people[0][1]}, after_erasure=True)
    for path in (log, log.with_name("log (1).csv")):
        path.write_bytes(log.read_bytes())
        again = rows_of(site, path, "--yes", status=1)
        assert [row["request"]["id"] for row in again[:2]] == [row["request"] for row in outcomes[:2]]
    assert is_there(site, people[0][0]) and len(site.api.pages("/data-requests?state=all")) == len(before) + 2


def test_a_date_of_receipt_is_used_and_one_that_reads_two_ways_is_asked_about(site, tmp_path):
    def dates(request):
        return [
            str(datetime.datetime.fromtimestamp(request[field] / 1000, datetime.UTC).date())
            for field in ("received_at", "deadline")
        ]

    (id, email), log = customer(site), tmp_path / "dated.csv"
    log.write_text(f"email,received\n{email},02/10/2026\n")
    refusal = site.efface("erase", "--from-file", log, "--yes", status=1).stderr
    assert "02/10/2026 on line 2" in refusal and "--date-order" in refusal and is_there(site, id)
    assert dates(rows_of(site, log, "--date-order", "mdy")[0]["request"]) == ["2026-02-10", "2026-03-10"]
    log.write_text(f"email,received\n{email},2026-10-02\n")
    assert dates(rows_of(site, log, "--yes")[0]["request"]) == ["2026-10-02", "2026-11-02"]
    flags = ["--yes", "--received-at", "2026-10-02", "--reference", ticket := unique()]
    assert dates(json.loads(site.efface("erase", customer(site)[0], *flags, "-o", "json").stdout)) == [
        "2026-10-02",
        "2026-11-02",
    ]
    assert " late " in site.efface("requests", "--reference", ticket).stdout


def test_a_row_whose_names_are_two_peoples_erases_neither(site, tmp_path):
    ada, bob, cy, di = [customer(site) for _ in range(4)]
    lines = [f"{ada[0]},{bob[1]}", f"'{cy[0]},", f"{di[0]},someone-else@example.com", f"n/a,{cy[1].upper()}"]
    (log := tmp_path / "two.csv").write_text("\n".join(["customer_id,email", *lines]))
    rows = rows_of(site, log, "--yes", status=1)
    assert [row["result"] for row in rows] == ["ambiguous", "erased", "ambiguous", "duplicate"]
    assert "belong to two different people" in rows[0]["message"]
    assert [is_there(site, id) for id, _ in (ada, bob, cy, di)] == [True, True, False, True]


def test_an_erasure_waits_for_the_same_persons_copy(site, tmp_path):
    (id, email), log = customer(site), tmp_path / "both.csv"
    log.write_text(f"subject_id,email,type\n{id},,erasure\n,{email},access\n,{unique()}@example.com,access\n")
    rows = rows_of(site, log, "--yes", status=1)
    assert [row["result"] for row in rows] == ["held_back", "entered", "not_found"]
    assert results(site, log, "--yes", status=1)[0] == "held_back" and is_there(site, id)
    site.efface("requests", "download", rows[1]["request"]["id"], "--file", tmp_path / "copy.zip")
    assert json.loads(zipfile.ZipFile(tmp_path / "copy.zip").read("data.json"))["profile"]["subject_id"] == id
    site.efface("requests", "close", rows[2]["request"]["id"], "Told them that we hold nothing")
    assert results(site, log, "--yes") == ["erased", "entered", "entered"]
    assert (
        "We have answered it separately" in site.efface("requests", "letter", rows[2]["request"]["id"], "done").stdout
    )
    found = json.loads(site.efface("requests", "search", email, "-o", "json").stdout)["items"]
    assert [(request["type"], request["on_time"]) for request in found] == [("export", True), ("delete", True)]
    listed = site.efface("requests", "--type", "export", "--state", "done", "--output", "csv").stdout
    assert rows[1]["request"]["id"] in listed and '"delete"' not in listed


@pytest.mark.parametrize("token", ["admin", "no-export"])
def test_an_erasure_waits_for_a_copy_that_was_asked_for_elsewhere_without_a_ticket(site, tmp_path, token):
    id, email = customer(site)
    copy = site.api.ok("POST", "/data-requests/export", {"subject_identifier": {"type": "subject_id", "value": id}})
    (log := tmp_path / "alone.csv").write_text(f"email,type\n{email},erasure\n")
    assert results(site, log, "--yes", "--token", token, status=1) == ["held_back"]
    site.efface("requests", "download", copy["id"], "--file", tmp_path / "copy.json")
    assert results(site, log, "--yes", "--token", token) == ["erased"]


def test_another_row_of_the_same_person_can_stand_against_an_erasure(site, tmp_path):
    ada, bob, cy = people = [customer(site) for _ in range(3)]
    lines = [f"A-1,{ada[1]},Access,Awaiting ID", f"A-2,{ada[1]},Erasure,Open"]
    lines += [f"B-1,{bob[1]},Erasure,Open", f"B-1,{bob[1]},Erasure,Withdrawn"]
    lines += [f"C-1,{cy[1]},Erasure,Denied", f"C-2,{cy[1]},Erasure,Open"]
    (log := tmp_path / "against.csv").write_text(text := "\n".join(["Ticket,Email,Type,Status", *lines]))
    rows = rows_of(site, log, "--yes", "--grace-period", "7d", status=1)
    assert [row["result"] for row in rows] == ["unclear", "held_back", "unclear", "skipped", "skipped", "accepted"]
    assert [is_there(site, id) for id, _ in people] == [True, True, False]
    log.write_text(text.removesuffix("Open") + "Withdrawn")
    withdrawn = rows_of(site, log, "--yes", status=1)[-1]
    assert withdrawn["result"] == "unclear" and rows[-1]["request"]["id"] in withdrawn["message"]


def test_a_new_ticket_with_its_own_date_is_a_new_request(site, tmp_path):
    (id, email), log = customer(site), tmp_path / "living.csv"
    log.write_text(first := f"Ticket,Email,Received\nT-41,{email},2026-10-02\n")
    assert results(site, log, "--yes") == ["erased"]
    site.api.person("NEWS", id=id, identifiers={"email": email}, after_erasure=True)
    log.write_text(f"{first}T-42,{email},{datetime.datetime.now(datetime.UTC).isoformat()}\n")
    assert results(site, log, "--yes")[1] == "erased" and not is_there(site, id)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_two_stray_quotes_stop_a_log_instead_of_hiding_the_rows_between_them(site, tmp_path, separator):
    people, notes = [customer(site) for _ in range(3)], ['"she said', "by phone", 'on a disk of 5"']
    lines = [f"{email},erasure,{note}" for (_, email), note in zip(people, notes, strict=True)]
    (log := tmp_path / "quotes.csv").write_text("\n".join(["email,type,notes", *lines]).replace(",", separator))
    said = site.efface("erase", "--from-file", log, "--yes", status=1).stderr
    assert "line 2: a quote is not closed until line 4" in said
    assert all(is_there(site, id) for id, _ in people)
    log.write_text(log.read_text().replace('"', ""))
    assert results(site, log, "--yes") == ["erased"] * 3


def test_what_a_workbook_shows_counts(site, tmp_path):
    people, book = [customer(site) for _ in range(4)], openpyxl.Workbook()
    book.active.append(["Email", "Decision"])
    for (_, email), decision in zip(people, ["Refused", None, None, None], strict=True):
        book.active.append([email, decision])
    book.active.merge_cells("B2:B3")
    book.active["A4"].font = openpyxl.styles.Font(strike=True)
    book.save(path := tmp_path / "shown.xlsx")
    assert results(site, path, "--yes", status=1) == ["skipped", "skipped", "unclear", "erased"]


def workbook(path, rows):
    """With a cover sheet, a title, real dates, and an id that is a number with leading zeros."""
    book = openpyxl.Workbook()
    book.active.append(["How to fill this in"])
    sheet = book.create_sheet("Log")
    for row in [
        ["Requests 2026"],
        [],
        ["Ticket", "Customer ID", "E-mail", "Request type", "Status", "Date received"],
        *rows,
    ]:
        sheet.append(row)
    for cell in sheet["B"]:
        cell.number_format = "00000"
    book.active = sheet
    book.save(path)
    return path


def test_a_log_gives_the_same_result_however_it_was_saved(site, tmp_path):
    (_, zoe), (_, bob), (_, cy) = customer(site, "00042"), customer(site, "00043"), customer(site)
    customer(site, "42")
    rows = [
        [4711, 42, zoe, "Erasure", "Open", DAY],
        [4712, 43, bob, "Access", "Open", DAY.replace(day=20)],
        [4713, None, cy, "Erasure", "Closed", DAY],
    ]
    saved = [workbook(tmp_path / "excel.xlsx", rows)]
    office = ["soffice", "--headless", f"-env:UserInstallation=file://{tmp_path}/profile"]
    for form in ["xlsx", "csv:Text - txt - csv (StarCalc):59,34,76,1,,0,false,true,true,false,false,2"]:
        run(*office, "--convert-to", form, "--outdir", tmp_path / "office", saved[0], env={"HOME": str(tmp_path)})
    saved += sorted((tmp_path / "office").iterdir())
    assert len(saved) == 3
    texts = {
        "excel-us": "\ufeffTicket,Customer ID,E-mail,Request type,Status,Date received\r\n"
        f'4711,="00042",{zoe},Erasure,Open,10/2/2026\r\n'
        f"4712,'00043,{bob},Access,Open,10/20/2026\r\n"
        f"4713,,{cy},Erasure,Closed,10/2/2026\r\n,,,,,\r\n",
        "excel-german": "sep=;\r\nTicket;Customer ID;E-mail;Type;Status;Received\r\n"
        f"4711;00042;{zoe};Erasure;Open;02.10.2026\r\n"
        f"4712;00043;{bob};Access;Open;20.10.2026\r\n"
        f"4713;;{cy};Erasure;Closed;02.10.2026\r\n",
        "google-form": "Timestamp,Email Address,Type of request,Status,Reference\r\n"
        f"10/2/2026 14:03:11,{zoe},Delete my data,New,4711\r\n"
        f"10/20/2026 9:00:00,{bob},A copy of my data,New,4712\r\n"
        f"10/2/2026 9:00:00,{cy},Delete my data,Done,4713",
        "help-desk": "Ticket ID,Subject,Requester,Requester email,Assignee,Status,Created at,Solved at,Description\n"
        f'4711,Please delete my account,Zoë,{zoe},Sam,open,2026-10-02 14:03:11 +0100,,"Hello,\nthanks"\n'
        f"4712,Subject access request,Bob,{bob},Sam,pending,2026-10-20 09:00:00 +0100,,\n"
        f"4713,Right to be forgotten,Cy,{cy},Sam,solved,2026-10-02 09:00:00 +0100,2026-10-05,\n",
    }
    for name, text in texts.items():
        saved.append(path := tmp_path / f"{name}.csv")
        path.write_bytes(text.encode())
    saved.append(path := tmp_path / "unicode.txt")
    path.write_bytes(texts["excel-us"].lstrip("\ufeff").replace(",", "\t").encode("utf-16"))

    for path in saved:
        erasure, access, closed = rows_of(site, path)
        request = erasure["request"]
        assert (request["subject_ref"], request["reference"]) == (site.api.ref("00042"), "4711"), path
        assert datetime.datetime.fromtimestamp(request["received_at"] / 1000, datetime.UTC).date() == DAY, path
        assert (access["type"], closed["result"]) == ("export", "skipped") and "on 2026-10-20" in access["message"], (
            path
        )
    assert results(site, saved[0], "--yes") == ["erased", "entered", "skipped"]
    assert [is_there(site, id) for id in ("00042", "42", "00043")] == [False, True, True]


def test_a_file_that_cannot_be_used_is_refused_with_its_cause(site, tmp_path):
    def refusal(name, content=None, *flags):
        if content is not None:
            (tmp_path / name).write_bytes(content)
        return site.efface("erase", "--from-file", tmp_path / name, "--yes", *flags, status=1).stderr

    (id, email), book = customer(site), openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("April")):
        sheet.append(["email"]), sheet.append([email])
    book.save(tmp_path / "two.xlsx")
    assert "--sheet: Sheet, April" in refusal("two.xlsx")
    assert results(site, tmp_path / "two.xlsx", "--sheet", "april") == ["previewed"]
    with zipfile.ZipFile(tmp_path / "huge.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(129 << 20))
    assert "128 MiB once unzipped" in refusal("huge.xlsx")
    assert "cannot be read as an .xlsx" in refusal("cut.xlsx", (tmp_path / "two.xlsx").read_bytes()[:900])
    assert "over 100000 rows" in refusal("long.csv", b"email\n" + b"a@example.com\n" * 100_001)
    assert "--column-as Art=ROLE" in refusal("art.csv", f"email,Art\n{email},Auskunft\n".encode())
    assert "would replace the list" in refusal(
        "art.csv", None, "--column-as", "Art=type", "--report", tmp_path / "art.csv"
    )
    os.mkfifo(pipe := tmp_path / "pipe")
    assert "not a plain file" in site.efface("export", id, "--file", pipe, status=1).stderr and pipe.is_fifo()
    assert results(site, tmp_path / "art.csv", "--yes", "--column-as", "Art=type", status=1) == ["unclear"]
    assert is_there(site, id)
