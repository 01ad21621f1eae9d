"""Every door warns that an erasure destroys what an open access request has yet to give."""

import pytest
from harness.browser import Browser
from harness.product import Installation, resource, unique
from harness.services import Issuer

WARNING = "has an access request that is still open"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Installation(tmp_path_factory.mktemp("site"))
    site.issuer = Issuer()
    return site.start(*site.issuer.flags)


def named(id):
    return {"subject_identifier": {"type": "subject_id", "value": id}}


def by_request(site, id):
    return site.api.ok("POST", "/data-requests/delete", named(id) | {"confirm_deletion": True})["warnings"]


def by_purpose(site, id):
    ask = named(id) | {"confirm_deletion": True, "purposes": ["NEWS"]}
    return site.api.ok("POST", "/data-requests/delete", ask)["warnings"]


def by_delete(site, id):
    return site.api.ok("DELETE", f"/subjects/{id}").get("warnings", [])


def by_resource(site, id):
    site.apply(name := unique(), resource("ErasureRequest", name, subjectId=id))
    return site.reason("erasurerequests", name, "Erased").get("warnings") or []


def by_command(site, id):
    return [line for line in site.efface("erase", id, "--yes").stdout.splitlines() if "Warning" in line]


@pytest.mark.parametrize("erase", [by_request, by_purpose, by_delete, by_resource, by_command])
def test_staff_are_warned(site, erase):
    waiting, other = site.api.person("NEWS"), site.api.person("NEWS")
    site.api.ok("POST", "/data-requests/export", named(waiting))
    assert [WARNING in warning for warning in erase(site, waiting)] == [True]
    assert erase(site, other) == []


def test_a_preview_warns_of_a_request_that_came_after_it(site):
    id = site.api.person("NEWS")
    preview = site.api.ok("POST", "/data-requests/delete", named(id))
    assert preview["warnings"] == []
    site.api.ok("POST", "/data-requests/export", named(id))
    assert WARNING in " ".join(site.api.get(f"/data-requests/{preview['id']}")["warnings"])


def test_the_person_is_warned(site, tmp_path):
    id, warning = site.api.person("NEWS"), "You have also asked for a copy of your data"
    token = site.issuer.token(sub=id)
    with Browser(site.url, tmp_path) as browser:
        browser.sign_in(token)
        browser.shows("Have it erased")
        assert warning not in browser.text()
        site.api.ok("POST", "/data-requests/export", named(id))
        browser.refresh()
        browser.shows("Have it erased")
        assert warning in browser.text()
    assert warning in site.using(token).ok("DELETE", "/me")["warnings"][0]
