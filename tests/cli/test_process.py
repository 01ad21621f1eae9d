"""Starting, stopping and killing the binary, and what it leaves in its files and logs."""

import base64
import datetime
import ipaddress
import json
import re
import socket
import sqlite3
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from harness.product import Api, Process, api_key, binary, claims, efface, eventually, resource, run, unique


def stored(site, pattern):
    """The embedded store's rows, as JSON text."""
    with closing(sqlite3.connect(f"file:{site.data}/store.db?mode=ro", uri=True)) as database:
        return [row for (row,) in database.execute(f'SELECT item_json FROM "efface_{pattern}"')]


def test_what_dev_prints_ends_in_a_verified_certificate_and_data_survives_a_restart(tmp_path):
    (home := tmp_path / "a folder's name").mkdir()
    start = [binary(), "dev", "--listen", "127.0.0.1:0"]
    dev = Process(start, tmp_path / "log", cwd=home)
    commands = dev.says(r"(?s)  export EFFACE_URL.*--jwks -\n")[0]
    for _ in range(2):
        output = run("bash", "-euo", "pipefail", "-c", commands).stdout
        assert [json.loads(line)["subject_id"] for line in output.splitlines()[:2]] == ["ada", "ada"]
        assert "\nThe certificate is valid." in output and output.endswith("\n")
    assert "another `efface dev` is using" in run(*start, cwd=home, status=1).stderr
    token = (home / ".efface" / "api-key").read_text().strip()
    id = Api(dev.says(r"EFFACE_URL=(\S+)")[1], token).person("FULFILLMENT")
    dev.says("RetentionPolicy default/marketing: InForce. Live records expire 18 months after")
    assert dev.stop() == 0
    dev = Process(start, tmp_path / "log", cwd=home)
    assert Api(dev.says(r"EFFACE_URL=(\S+)")[1], token).get(f"/subjects/{id}/records/fulfillment")["value"] == "a value"
    assert "no faults" in efface("audit", "verify", cwd=home).stdout


def test_a_start_that_cannot_work_says_what_to_do_in_one_line(on_moto, aws):
    site, other = on_moto, on_moto.folder / "other"

    def refusal(*flags, status=1, **env):
        command = ["serve", "--listen", "127.0.0.1:0", "--manifests", site.manifests, *flags]
        (line,) = efface(*command, env=site.env | env, status=status, timeout=60).stderr.splitlines()
        return line

    assert "pass --create-tables" in refusal(EFFACE_CREATE_TABLES="false")
    site.start().api.person("NEWS")
    site.process.stop()
    other.write_text(efface("keygen").stdout)
    assert "wrong root key" in refusal("--root-key-file", other)
    other.write_text("- name: shop\n  sha256: abc\n  scope: shop\n  permissions: [read]\n")
    assert "efface keygen" in refusal("--root-key-file", other)
    assert "key 1: sha256 must be" in refusal("--api-keys-file", other)
    assert "must include the default" in refusal("--allowed-erasure-modes", "HardDelete", status=2)
    keyring = next(row for row in aws.rows(site.prefix + "control") if row["sk"]["S"] == "keyring")
    aws.put(site.prefix + "control", keyring | {"format": {"N": "2"}})
    assert "upgrade Efface" in refusal()
    aws.delete(site.prefix + "control", keyring)
    assert "has no keyring" in refusal()


def test_a_malformed_manifest_is_named_and_stops_nothing_else(embedded):
    (embedded.manifests / "broken.yaml").write_text("kind: [RetentionPolicy\n")
    embedded.apply("months", resource("RetentionPolicy", "months", purpose="X", retentionDays=1, expireAfter="6m"))
    request = yaml.safe_dump(resource("ErasureRequest", "from-windows", subjectId="ada")).replace("\n", "\r\n")
    embedded.start().process.says(r"broken.yaml: not valid YAML at line \d")
    assert "6min for minutes or 6mo for months" in str(embedded.reason("retentionpolicies", "months", "Invalid"))
    embedded.api.person("NEWS", id="ada")
    (embedded.manifests / "request.yaml").write_bytes(request.encode("utf-16"))
    assert embedded.reason("erasurerequests", "from-windows", "Erased")["records"]["purged"] == 1


def test_the_embedded_files_keep_no_name_and_no_destroyed_key(embedded):
    api, marker = embedded.start("--log-level", "trace").api, unique("marker")
    api.put(
        api.person(id=f"{marker}-id", identifiers={"email": f"{marker}@example.com"}),
        f"{marker}-key",
        value=f"{marker}-value",
    )

    def files():
        return b"".join(path.read_bytes() for path in embedded.folder.rglob("*") if path.is_file())

    keys = [key.encode() for key in re.findall(r'"B":"(.+?)"', "".join(stored(embedded, "subjects")))]
    assert len(keys) == 3 and all(key in files() for key in keys)
    assert set(re.findall(f"{marker}.(\\w\\w)".encode(), files())) == {b"ke"}
    api.certified(api.erase(f"{marker}-id"))
    assert not [secret for secret in [marker.encode(), *keys, *map(base64.b64decode, keys)] if secret in files()]


def test_killed_three_times_while_erasing_it_ends_in_one_true_certificate(embedded):
    api = embedded.start().api
    id, bystander = api.person(), api.person("NEWS")
    with ThreadPoolExecutor(32) as pool:
        list(pool.map(lambda n: api.put(id, f"k{n}"), range(5000)))
    request = api.erase(id)
    for purged in (300, 1500, 2700):
        embedded.api.request_when(request, lambda seen, purged=purged: seen["records"]["purged"] >= purged)
        embedded.process.kill()
        assert len(stored(embedded, "records")) > 1, "it was killed too late to show anything"
        embedded.start()
    api = embedded.api
    certificate = claims(api.certified(request)["evidence"]["certificate"])
    assert certificate["records"] == {"found": 5000, "tombstoned": 5000, "purged": 5000, "retained": 0}
    assert len(api.get(f"/subjects/{id}/certificates")["items"]) == 1
    assert [len(stored(embedded, table)) for table in ["records", "subjects"]] == [1, 1]
    assert api.get(f"/subjects/{bystander}/records/news")["value"] == "a value"
    embedded.efface("audit", "verify")


def test_fifty_writers_over_two_instances_make_one_chain(on_moto):
    apis = [on_moto.start().api, on_moto.start("--only", "api").api]
    id = apis[0].person()
    with ThreadPoolExecutor(50) as pool:
        versions = list(pool.map(lambda n: apis[n % 2].put(id, "k", value=n)["version"], range(50)))
    assert sorted(versions) == list(range(1, 51))
    events = apis[1].pages(f"/subjects/{id}/audit-events")
    assert [event["seq"] for event in events] == list(range(1, 103))
    assert [event["prev_hash"] for event in events] == ["0" * 64] + [event["hash"] for event in events[:-1]]
    assert apis[0].get(f"/subjects/{id}/records/k")["value"] == versions.index(50)


def head(site, line, *headers):
    connection = socket.create_connection(("127.0.0.1", int(site.url.rsplit(":", 1)[1])), timeout=30)
    connection.sendall(
        "\r\n".join([f"{line} HTTP/1.1", "Host: x", "Authorization: Bearer admin", *headers, "", ""]).encode()
    )
    return connection


def test_a_huge_body_is_refused_before_it_has_been_sent(embedded):
    with head(embedded.start(), "POST /subjects", "Content-Length: 100000000") as connection:
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")
    with head(embedded, "POST /subjects", "Transfer-Encoding: chunked") as connection:
        connection.sendall(b"5f5e100\r\n" + b" " * (2**20 + 1))
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


def test_on_sigterm_it_answers_what_is_under_way_and_anchors_it(embedded):
    body = b'{"subject_id": "late"}'
    with head(embedded.start(), "POST /subjects", f"Content-Length: {len(body)}", "Expect: 100-continue") as connection:
        assert connection.recv(4096).startswith(b"HTTP/1.1 100")
        embedded.process.child.terminate()
        embedded.process.says("stopping")
        connection.sendall(body)
        assert connection.recv(4096).startswith(b"HTTP/1.1 201")
    assert embedded.process.child.wait(60) == 0
    assert json.loads(embedded.efface("audit", "verify", "--subject", "late", "-o", "json").stdout)["anchors"] == 1


def write_certificate(folder):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=efface")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - day, now + day)
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    pem = serialization.Encoding.PEM
    (folder / "tls.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    (folder / "tls.crt").write_bytes(certificate := builder.sign(key, hashes.SHA256()).public_bytes(pem))
    return certificate.decode()


def test_the_certificate_and_the_api_keys_are_reloaded(embedded):
    write_certificate(folder := embedded.folder)
    embedded.start("--tls-cert-file", folder / "tls.crt", "--tls-key-file", folder / "tls.key")
    renewed = write_certificate(folder)
    eventually(lambda: ssl.get_server_certificate(("127.0.0.1", int(embedded.url.rsplit(":", 1)[1]))) == renewed)
    embedded.efface("requests", "--ca-file", folder / "tls.crt")

    def status(token):
        return embedded.using(token).send("GET", "/policies", verify=str(folder / "tls.crt")).status_code

    embedded.keys.write_text(yaml.safe_dump([api_key("newcomer")]))
    eventually(lambda: (status("newcomer"), status("admin")) == (200, 401))
    embedded.keys.write_text("- name: [")
    embedded.process.says("the last good one stays in use")
    assert status("newcomer") == 200
