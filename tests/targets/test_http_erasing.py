"""Erasing in a service that is slow, busy, behind or particular, and across a kill."""

import base64
import contextlib
import itertools
import threading
import time
from urllib.parse import parse_qsl

from harness.helpdesk import Helpdesk
from harness.product import condition, eventually, resource
from harness.shop import outcome_of, sealed_names, secret
from harness.targets import declare, outcomes

ADA, NADA = "ada@example.com", "nada@example.com"


class Issuing(Helpdesk):
    """A token serves for a few calls, and is given only to a client that signs in in the one way."""

    def __init__(self, *emails, takes):
        super().__init__(*emails)
        self.takes, self.issued, self.uses_left, self.script = takes, 0, 0, self.guard

    def guard(self, call):
        if call.path == ["token"]:
            form = dict(parse_qsl(call.body))
            clients = {"header": call.headers["Authorization"], "form": form.get("client_secret")}
            expected = {"header": "Basic " + base64.b64encode(b"efface:s3cret%2B").decode(), "form": "s3cret+"}
            if clients[self.takes] != expected[self.takes] or (form["scope"], form["audience"]) != ("a b", "desk"):
                return 401, {}, {"error": "invalid_client", "error_description": str(form)}
            self.issued, self.uses_left = self.issued + 1, 3
            return 200, {}, {"access_token": f"t0ken{self.issued}", "expires_in": 3600}
        self.uses_left -= 1
        is_valid = call.headers["Authorization"] == f"Bearer t0ken{self.issued}" and self.uses_left >= 0
        return None if is_valid else (401, {}, {})

    def signed_in(self, name, secret="client", url=None):
        oauth2 = {"tokenUrl": (url or self.url) + "/token", "scopes": ["a", "b"], "parameters": {"audience": "desk"}}
        return self.target(name, secretRef={"name": secret}, auth={"oauth2": oauth2})


def test_tokens_are_reused_until_they_expire_and_every_way_to_sign_in_works(desk):
    header, form = Issuing(*[ADA] * 6, takes="header"), Issuing(*[ADA] * 6, takes="form")
    fixed = {
        "bearer": ({"bearer": {}}, "Authorization", "Bearer t0ken"),
        "basic": ({"basic": {}}, "Authorization", "Basic " + base64.b64encode(b"me:s3cret").decode()),
        "key": ({"header": {"name": "X-Api-Key"}}, "X-Api-Key", "t0ken"),
    }
    services = {name: Helpdesk(ADA) for name in fixed}
    values = {"clientId": "efface", "clientSecret": "s3cret+", "token": "t0ken\n", "username": "me"}
    desk.site.apply("client", secret("client", password="s3cret", **values))
    targets = [services[name].target(name, secretRef={"name": "client"}, auth=way[0]) for name, way in fixed.items()]
    declare(desk.site, header.signed_in("header"), form.signed_in("form"), *targets)
    assert outcomes(desk.erase(ADA), "erased") == {"header": 6, "form": 6} | dict.fromkeys(fixed, 1)
    assert (header.issued, form.issued) == (3, 3)
    for name, (_, field, value) in fixed.items():
        assert {call.headers[field] for call in services[name].calls} == {value}

    wrong = secret("wrong", clientId="efface", clientSecret="not s3cret")
    refused = desk.apply(wrong, form.signed_in("refused", "wrong"), reason="Unreachable")
    assert condition(refused, "Ready")["message"].endswith("its tokenUrl answered HTTP 401 (invalid_client)")
    calls, unlisted = len(form.calls), form.url.replace("127.0.0.1", "localhost")
    assert "--allow-target-host" in str(desk.apply(header.signed_in("unlisted", url=unlisted), reason="Invalid"))
    assert not any("s3cret%2B" in call.body for call in form.calls[calls:])
    assert "s3cret" not in desk.site.process.log and "t0ken" not in desk.site.process.log


def test_calls_that_need_a_token_at_the_same_time_ask_for_one(desk):
    service, second_asker = Issuing(takes="header"), threading.Barrier(2)

    def slow_to_issue(call):
        with contextlib.suppress(threading.BrokenBarrierError):
            second_asker.wait(timeout=1)
        return service.guard(call)

    service.script = slow_to_issue
    desk.site.apply("client", secret("client", clientId="efface", clientSecret="s3cret+"))
    declare(desk.site, *[service.signed_in(name) for name in ("one", "two", "three")])
    assert service.issued == 1


def test_an_issuer_that_asks_for_a_wait_is_left_in_peace_by_every_call(desk):
    service = Issuing(takes="header")
    service.script = lambda call: (429, {"Retry-After": "600"}, {})
    desk.site.apply("client", secret("client", clientId="efface", clientSecret="s3cret+"))
    declare(desk.site, *[service.signed_in(name) for name in ("one", "two", "three")], reason="Unreachable")
    assert len(service.calls) == 1


def test_a_short_wait_is_sat_out_and_a_long_one_ends_the_attempt(desk):
    busy, closed = Helpdesk(ADA, NADA, ADA, per_page=1), Helpdesk(ADA)
    turns, times = itertools.count(), []

    def every_fifth(call):
        times.append(time.monotonic())
        return next(turns) % 5 == 1 and (429, {"Retry-After": "1"}, {})

    busy.script = every_fifth
    closed.script = lambda call: call.method == "DELETE" and (429, {"Retry-After": "7200"}, {})
    declare(desk.site, busy.target("busy"), closed.target("closed"))
    request = desk.ask(ADA)
    waiting = desk.api.request_when(request, lambda seen: "429" in (outcomes(seen, "message")["closed"] or ""))
    assert (outcomes(waiting, "erased")["busy"], busy.emails()) == (2, [NADA])
    assert all(after - before >= 1 for before, after in zip(times[1::5], times[2::5], strict=False))

    closed.script = lambda call: None
    desk.site.restart_in(days=1 / 24)
    assert outcomes(desk.preview("bob@example.com"), "found")["closed"] == 0 and closed.emails() == [ADA]
    assert outcomes(desk.site.restart_in(1).api.certified(request), "erased") == {"busy": 2, "closed": 1}


def test_work_that_is_only_accepted_and_a_search_that_lags_are_waited_for_and_counted_once(desk):
    slow, behind, lying = Helpdesk(ADA, ADA), Helpdesk(ADA, ADA), Helpdesk(ADA, ADA)
    index = list(behind.users)
    slow.script = lambda call: call.method == "DELETE" and (202, {"Retry-After": "1"}, {})
    behind.script = lambda call: call.is_a_search and (200, {}, {"users": index})
    lying.script = lambda call: call.method == "DELETE" and (200, {}, {"ok": False})
    declare(desk.site, slow.target("slow"), behind.target("behind"), lying.target("lying"))
    request, still = desk.ask(ADA), "a second look still found 2 items"
    expected = {"slow": "It has accepted the erasure, and is working on it", "behind": still, "lying": still}
    desk.api.request_when(request, lambda seen: outcomes(seen, "message") == expected and not seen["evidence"])
    eventually(lambda: len(behind.erasures()) > 2)
    behind.add(ADA)
    slow.users, behind.script, lying.script = [], lambda call: None, lambda call: None
    assert outcomes(desk.api.certified(request), "erased") == {"slow": 2, "behind": 3, "lying": 2}


def test_an_item_that_someone_else_has_deleted_is_not_counted(desk):
    service = Helpdesk(ADA, ADA)
    service.script = lambda call: call.path == ["users", "1"] and service.delete("1") and None
    desk.apply(service.target())
    assert outcomes(desk.erase(ADA), "erased") == {"helpdesk": 1}


def test_a_service_that_anonymises_is_sent_any_method_with_a_body(desk):
    service = Helpdesk(ADA, NADA)

    def anonymise(call):
        if call.method == "PATCH":
            (user,) = [user for user in service.users if user["id"] == call.json["id"]]
            user |= call.json
            return 200, {}, user

    service.script = anonymise
    erase = {"method": "PATCH", "url": service.url + "/all", "body": '{"id": {id}, "email": null, "was": "user {id}"}'}
    desk.apply(service.target(find={"url": service.url + "/users"}, erase=erase))
    assert outcomes(desk.erase(ADA), "erased") == {"helpdesk": 1}
    assert service.users == [{"id": 1, "email": None, "was": "user 1"}, {"id": 2, "email": NADA}]
    assert service.erasures()[0].headers["Content-Type"] == "application/json"


def test_a_hold_that_arrives_between_two_calls_stops_the_second(desk):
    service, ada = Helpdesk(ADA, ADA), {"subjectIdentifier": {"type": "email", "value": ADA}}

    def place_a_hold(call):
        if call.path == ["users", "1"]:
            desk.site.apply("case", resource("LegalHold", "case", **ada))
            eventually(lambda: desk.api.get("/holds")["items"])

    service.script = place_a_hold
    desk.apply(service.target())
    held = desk.erase(ADA)
    assert (outcome_of(held), service.emails()) == ("ErasedExceptRetained", [ADA])
    assert (outcomes(held, "erased"), held["retained"][0]["records"]) == ({"helpdesk": 1}, 1)
    desk.release(**ada)
    assert outcomes(desk.finished(held), "erased") == {"helpdesk": 2}


class WithABin(Helpdesk):
    """A deleted user is only moved to where no search finds them."""

    def __init__(self):
        super().__init__(per_page=2)
        self.bin = set()

    def usual(self, call):
        if call.path[0] == "bin":
            status = 204 if call.path[1] in self.bin else 404
            self.bin.discard(call.path[1])
            return status, {}, b""
        reply = super().usual(call)
        self.bin |= {call.path[-1]} if reply[0] == 204 else set()
        return reply


def test_a_bin_that_is_not_emptied_keeps_the_target_pending(desk):
    mistyped, failing = WithABin(), WithABin()
    for service in (mistyped, failing):
        service.add(ADA)
    failing.script = lambda call: call.path[0] == "bin" and (200, {}, {"errors": ["locked"]})
    mistyped.script = lambda call: call.path[0] == "bins" and len(mistyped.erasures()) == 2 and (503, {}, {})
    to_the_bin = failing.target("failing", afterErase=[{"url": failing.url + "/bin/{id}"}])
    declare(desk.site, to_the_bin, mistyped.target("mistyped", afterErase=[{"url": mistyped.url + "/bins/{id}"}]))
    request = desk.ask(ADA)
    eventually(lambda: min(len(mistyped.erasures()), len(failing.erasures())) > 3)
    assert outcomes(desk.api.get(f"/data-requests/{request}"), "message") == {
        "failing": "its reply to afterErase says, with `errors`, that it has failed",
        "mistyped": "it answered HTTP 404 to afterErase",
    }
    failing.script = lambda call: call.path[0] == "bin" and (202, {}, {})
    declare(desk.site, to_the_bin, mistyped.target("mistyped", afterErase=[{"url": mistyped.url + "/bin/{id}"}]))
    done = desk.api.certified(request)
    assert (outcomes(done, "erased"), mistyped.bin) == ({"failing": 1, "mistyped": 1}, set())
    warnings = outcomes(done, "warnings")
    assert "could not check that it was done" in warnings["failing"][0] and not warnings["mistyped"]


def test_the_count_takes_in_a_call_for_several_items_and_what_went_before_a_waiver(desk):
    by_name, stubborn = Helpdesk(ADA, ADA, ADA), Helpdesk(ADA, ADA, ADA)
    by_name.script = lambda call: call.method == "DELETE" and [by_name.delete(id) for id in "123"][0]
    stubborn.script = lambda call: call.path == ["users", "2"] and (404, {}, {})
    declare(
        desk.site,
        by_name.target("by-name", erase={"url": by_name.url + "/all?of={email}"}),
        stubborn.target("stubborn"),
    )
    request = desk.ask(ADA)
    desk.api.request_when(
        request, lambda seen: outcomes(seen, "message")["stubborn"] == "a second look still found 1 item"
    )
    desk.api.ok("PATCH", f"/data-requests/{request}", {"waive_targets": ["stubborn"]})
    assert outcomes(desk.api.certified(request), "erased") == {"by-name": 3, "stubborn": 2}


def test_a_kill_just_before_or_after_any_call_changes_neither_the_result_nor_the_counts(desk):
    service, site = WithABin(), desk.site
    desk.apply(service.target(afterErase=[{"url": service.url + "/bin/{id}"}]))

    def erase_someone(dies_at=None, takes_effect=False):
        email = f"person{service.last_id}@example.com"
        service.add(email, "n" + email, email)
        service.users, service.calls, process = service.users[-3:], [], site.process

        def die(call):
            if len(service.calls) == dies_at:
                is_accepted.wait()
                reply = service.usual(call) if takes_effect else (503, {}, {})
                process.kill()
                return reply

        service.script, is_accepted = die, threading.Event()
        request = desk.ask(email)
        is_accepted.set()
        if dies_at:
            eventually(lambda: process.child.poll() is not None)
            site.start(*site.flags)
        done = site.api.certified(request)
        assert (outcome_of(done), outcomes(done, "found"), outcomes(done, "erased")) == (
            "Erased",
            {"helpdesk": 2},
            {"helpdesk": 2},
        ), dies_at
        assert (service.emails(), service.bin) == (["n" + email], set()), dies_at
        return service.calls

    for number, call in enumerate(erase_someone(), 1):
        for takes_effect in [False] if call.is_a_search else [False, True]:
            erase_someone(number, takes_effect)
    assert sealed_names(site) == 0
