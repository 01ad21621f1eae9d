"""`efface validate`."""

import json

import pytest
import yaml
from harness.product import REPO, efface, resource

FAULTY = """\
# Nothing comes before the first separator.
---
apiVersion: efface.dev/v1alpha1
kind: DataTarget
metadata: {name: shop}
spec:
  mysql:
    secretRef: {name: shop}
    tables:
      - name: users
        subjectColumn: id
      - name: lines
        through: {table: ordres}
      - name: orders
        subjectColumn: user_id
        timeColumn: placed_at
---
---
apiVersion: efface.dev/v1alpha1
kind: ErasureRequest
metadata: {name: ticket}
spec:
  subjectId: ada-the-secret
  previw: true
---
apiVersion: v1
kind: List
items:
  - {apiVersion: apps/v1, kind: Deployment, metadata: {name: not-ours}}
  - apiVersion: efface.dev/v1alpha1
    kind: LegalHold
    metadata: {name: case}
    spec:
      subjectIdentifier: {type: email, value: ada-the-secret}
  - {apiVersion: efface.dev/v1alpha1, kind: LegalHold, metadata: {name: case}, spec: {purposes: [NEWS]}}
---
apiVersion: efface.dev/v1alpha1
kind: RetentionPolicey
"""


@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_each_fault_has_its_file_and_line(tmp_path, encoding, newline):
    (path := tmp_path / "all.yaml").write_text(FAULTY, encoding=encoding, newline=newline)
    said = efface("validate", tmp_path, status=1).stdout
    marks = ["ordres", "timeColumn", "previw", "subjectIdentifier", "purposes", "Policey"]
    lines = [number for number, line in enumerate(FAULTY.splitlines(), 1) if any(mark in line for mark in marks)]
    assert [line.split(": ")[0] for line in said.splitlines()[:-1]] == [f"{path}:{line}" for line in lines]
    assert "ada-the-secret" not in said


def test_what_is_empty_missing_or_not_yaml_is_reported(tmp_path):
    (tmp_path / "folder").mkdir()
    for name, text in {"empty.yaml": "", "comment.yaml": "# later\n", "broken.yaml": "a: 1\nb: [\n"}.items():
        (tmp_path / name).write_text(text)
    names = ["folder", "empty.yaml", "comment.yaml", "broken.yaml", "missing.yaml"]
    report = json.loads(efface("validate", "--output", "json", *names, cwd=tmp_path, status=1).stdout)
    assert [fault["file"] for fault in report["faults"]] == names
    assert report["faults"][3]["line"] >= 2


@pytest.mark.parametrize(
    "kind, spec, mark",
    [
        ("RetentionPolicy", {"purpose": "NEWS", "retentionDays": 10**8}, "retentionDays"),
        ("LegalHold", {"purposes": ["NEWS"], "until": "soon"}, "until"),
        ("DataTarget", {"manual": {"instructions": "Shred it", "owner": ""}}, "owner"),
        ("DataTarget", {"redis": {"keys": ["a:{subject_id}", "nobody"], "secretRef": {"name": "cache"}}}, "nobody"),
    ],
)
def test_a_fault_has_the_line_of_its_field(tmp_path, kind, spec, mark):
    (path := tmp_path / "one.yaml").write_text(text := yaml.safe_dump(resource(kind, "one", **spec)))
    (fault,) = json.loads(efface("validate", "--output", "json", path, status=1).stdout)["faults"]
    assert mark in text.splitlines()[fault["line"] - 1], fault


def test_the_examples_are_valid():
    assert efface("validate", REPO / "examples").stdout.startswith("0 faults in ")
