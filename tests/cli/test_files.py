"""The files that ship beside the binary: CRDs, chart, alerts, dashboard, health checks and manual."""

import json
import re
import tomllib

import lupa
import pytest
import requests
import yaml
from harness.cluster import CHART
from harness.product import REPO, binary, efface, eventually, free_port, run


def test_the_committed_crds_are_the_generated_ones(tmp_path):
    efface("crds", "--dir", tmp_path)
    for folder in (REPO / "crds", CHART / "files" / "crds"):
        committed, generated = [
            {path.name: path.read_text() for path in where.iterdir()} for where in (folder, tmp_path)
        ]
        assert committed == generated, f"run: cargo run -- crds --dir {folder.relative_to(REPO)}"


def test_every_field_has_a_description():
    def undescribed(schema, path):
        for name, field in schema.get("items", schema).get("properties", {}).items():
            yield from [] if field.get("description") else [f"{path}.{name}"]
            yield from undescribed(field, f"{path}.{name}")

    crds = list(yaml.safe_load_all(efface("crds").stdout))
    assert len(crds) == 5
    assert [
        path for crd in crds for path in undescribed(crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"], "")
    ] == []


@pytest.mark.parametrize(
    "values", ["embedded.enabled=true", "monitoring.serviceMonitor=true,monitoring.prometheusRule=true"]
)
def test_two_renders_are_identical_and_hold_no_secret(values):
    run("helm", "lint", "--strict", CHART, "--set", values)
    first, second = [run("helm", "template", "efface", CHART, "--set", values).stdout for _ in range(2)]
    documents = [document for document in yaml.safe_load_all(first) if document]
    assert first == second and "Secret" not in [document["kind"] for document in documents]
    assert not [
        document
        for document in documents
        if "secrets" in str(document.get("rules")) or "aggregate-to-edit" in str(document)
    ]


def test_the_chart_refuses_a_misspelt_value_and_takes_those_of_the_examples():
    assert "replcas" in run("helm", "template", CHART, "--set", "api.replcas=3", status=1).stderr
    flux = list(yaml.safe_load_all((REPO / "examples/flux/efface.yaml").read_text()))[1]["spec"]["values"]
    argo = yaml.safe_load((REPO / "examples/argocd/application.yaml").read_text())["spec"]["source"]["helm"][
        "valuesObject"
    ]
    for values in (flux, argo):
        assert (
            "eks.amazonaws.com/role-arn" in run("helm", "template", CHART, "-f", "-", input=json.dumps(values)).stdout
        )


def test_the_alerts_fire_when_they_should():
    run("promtool", "test", "rules", REPO / "tests" / "alerts.yaml")
    tested = set(re.findall(r"alertname: (\w+)", (REPO / "tests" / "alerts.yaml").read_text()))
    assert tested == set(re.findall(r"alert: (\w+)", (CHART / "files" / "alerts.yaml").read_text()))


def test_the_alerts_and_the_dashboard_use_metrics_that_exist(embedded, tmp_path):
    url = embedded.start("--metrics-listen", "127.0.0.1:0").process.says(r'"metrics_url":"(.+?)"')[1]
    embedded.api.get(f"/subjects/{embedded.api.person('NEWS')}/records")

    def served():
        return set(re.findall(r"(?m)^efface_\w+", requests.get(f"{url}/metrics", timeout=30).text))

    alerts, dashboard = [(CHART / "files" / name).read_text() for name in ("alerts.yaml", "dashboard.json")]
    eventually(lambda: set(re.findall(r"efface_\w+", alerts + dashboard)) <= served())
    queries = [
        target["expr"].replace("$__rate_interval", "5m")
        for panel in json.loads(dashboard)["panels"]
        for target in panel["targets"]
    ]
    rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    (tmp_path / "rules").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    run("promtool", "check", "rules", tmp_path / "rules")


def test_argo_cds_health_checks_follow_the_conditions():
    checks = yaml.safe_load((REPO / "examples/argocd/health.yaml").read_text())["data"]
    kinds = {crd["spec"]["names"]["kind"] for crd in yaml.safe_load_all(efface("crds").stdout)}
    ready, stalled = {"type": "Ready", "status": "True"}, {"type": "Stalled", "status": "True"}
    waiting, lua = ready | {"status": "False"}, lupa.LuaRuntime()
    assert {name.split("_")[-1] for name in checks} == kinds
    for observed, conditions, health in [
        (-1, [], "Progressing"),
        (1, [ready], "Progressing"),
        (2, [waiting], "Progressing"),
        (2, [ready], "Healthy"),
        (2, [waiting, stalled], "Degraded"),
    ]:
        resource = {"metadata": {"generation": 2}, "status": {"observedGeneration": observed, "conditions": conditions}}
        lua.globals().obj = lua.table_from(resource, recursive=True)
        assert {lua.execute(script).status for script in checks.values()} == {health}


@pytest.mark.parametrize("page", ["tutorial.md", "own-database.md"])
def test_a_tutorial_works_as_written(tmp_path, postgres, page):
    text = (REPO / "docs" / page).read_text().replace("127.0.0.1:8080", address := f"127.0.0.1:{free_port()}")
    (tools := tmp_path / "bin").mkdir()
    (tools / "efface").symlink_to(binary())
    script = f"PATH={tools}:$PATH; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n" + "".join(
        re.findall(r"(?s)```sh\n(.*?)```", text)
    )
    env = {"EFFACE_LISTEN": address, "DATABASE_URL": postgres.url}
    output = run("bash", "-euo", "pipefail", "-c", script, cwd=tmp_path, env=env, timeout=300).stdout
    for line in "".join(re.findall(r"(?s)```text\n(.*?)```", text)).splitlines():
        assert re.search(".*".join(map(re.escape, line.split("…"))), output), f"{line}\nis not in\n{output}"


def test_the_manuals_links_lead_somewhere():
    pages = [*REPO.glob("*.md"), *(REPO / "docs").glob("*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_the_chart_says_when_receipts_would_be_lost_and_passes_on_the_newer_settings():
    def render(values):
        text = run("helm", "install", "efface", CHART, "--dry-run=client", "--set", values).stdout
        manifests, notes = text.split("MANIFEST:")[1].split("NOTES:")
        pods = [
            one["spec"]["template"]["spec"]
            for one in yaml.safe_load_all(manifests)
            if one and one["kind"] == "Deployment"
        ]
        return pods[-1], {variable["name"]: variable["value"] for variable in pods[-1]["containers"][0]["env"]}, notes

    _, settings, notes = render("logLevel=info")
    assert "receipts are lost with each pod" in notes and settings["EFFACE_EPHEMERAL_DATA_DIR"] == "true"
    oidc = "oidc.issuer=https://id.example,oidc.requestScopes={email,groups},oidc.actorClaim=email"
    pod, settings, notes = render(f"receipts.existingClaim=c,ca.configMapName=ours,ca.key=root.pem,{oidc}")
    assert "WARNING" not in notes and "EFFACE_EPHEMERAL_DATA_DIR" not in settings
    assert (settings["EFFACE_EXPIRY_RATE"], settings["EFFACE_RECHECK_INTERVAL"]) == ("20000", "1d")
    assert render("expiryRate=3000000")[1]["EFFACE_EXPIRY_RATE"] == "3000000"
    assert not {"EFFACE_SCAN_SEGMENTS", "EFFACE_VERIFY_RATE"} & set(settings)
    scans = render("scanSegments=64,verifyRate=2000000")[1]
    assert (scans["EFFACE_SCAN_SEGMENTS"], scans["EFFACE_VERIFY_RATE"]) == ("64", "2000000")
    names = ["LISTEN", "SETTLE_TIME", "CA_FILE", "OIDC_REQUEST_SCOPES", "OIDC_ACTOR_CLAIM"]
    expected = ["[::]:8080", "10s", "/etc/efface/ca/ca.crt", "email,groups", "email"]
    assert [settings[f"EFFACE_{name}"] for name in names] == expected
    assert {"name": "ca", "configMap": {"name": "ours", "items": [{"key": "root.pem", "path": "ca.crt"}]}} in pod[
        "volumes"
    ]
    assert {"name": "ca", "mountPath": "/etc/efface/ca", "readOnly": True} in pod["containers"][0]["volumeMounts"]


def test_a_release_has_a_binary_for_each_platform_where_cargo_binstall_looks():
    job = yaml.safe_load((REPO / ".github/workflows/release.yaml").read_text())["jobs"]["binaries"]
    targets = {one["target"] for one in job["strategy"]["matrix"]["include"]}
    assert targets == {f"{cpu}-{os}" for cpu in ("x86_64", "aarch64") for os in ("unknown-linux-gnu", "apple-darwin")}
    (made,) = re.findall(r'tar -czf "(.+?)"', "\n".join(step.get("run", "") for step in job["steps"]))
    url = tomllib.loads((REPO / "Cargo.toml").read_text())["package"]["metadata"]["binstall"]["pkg-url"]
    assert url.replace("{ name }", "efface").replace("{ target }", "$TARGET").endswith(f"/v{{ version }}/{made}")


def test_the_crate_holds_every_file_that_the_binary_is_built_from():
    included = [REPO / path[1:] for path in tomllib.loads((REPO / "Cargo.toml").read_text())["package"]["include"]]
    sources = [source for source in (REPO / "src").rglob("*.rs") if "tests" not in source.relative_to(REPO).parts]
    names = [(source, name) for source in sources for name in re.findall(r'include_\w+!\("(.+?)"', source.read_text())]
    needed = [(source.parent / name).resolve() for source, name in names]
    assert needed and all(any(file.is_relative_to(path) for path in included) for file in needed)


def test_a_release_publishes_one_image_for_both_architectures():
    jobs = yaml.safe_load((REPO / ".github/workflows/release.yaml").read_text())["jobs"]
    built = {
        one["architecture"]: one["runner"].endswith("-arm") for one in jobs["images"]["strategy"]["matrix"]["include"]
    }
    assert built == {"amd64": False, "arm64": True} and "images" in jobs["publish"]["needs"]
    assert all(f'"$image:$version-{architecture}"' in jobs["publish"]["steps"][-1]["run"] for architecture in built)
