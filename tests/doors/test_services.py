"""The services around an installation, as their documentation has them: issuers, mail, firewalls and AWS."""

import base64

import pytest
import requests
from harness.aws import Aws
from harness.browser import Browser
from harness.keycloak import Keycloak
from harness.product import Api, Process, binary, efface, eventually, free_port, resource
from harness.services import Hook, Issuer, Mailbox
from harness.targets import declare, outcomes, with_targets
from harness.tls import private_authority
from selenium.webdriver.common.by import By

PASSWORD = "p@ss/w:rd%+ü"


@pytest.mark.timeout(900)
def test_staff_a_person_and_a_service_sign_in_at_keycloak(embedded, tmp_path):
    with Keycloak(tmp_path) as keycloak:
        flags = ["--oidc-issuer", keycloak.issuer, "--oidc-client-id", "efface", "--oidc-client-secret", PASSWORD]
        flags += ["--oidc-request-scopes", "efface", "--oidc-actor-claim", "preferred_username"]
        site = embedded.start(*flags)
        keycloak.make_realm(site.url, PASSWORD, {"grace": ["read", "erase", "audit"], "ada": []})

        form = {"grant_type": "client_credentials", "client_id": "shop-backend", "client_secret": PASSWORD}
        service = Api(site.url, keycloak.token("staff", **form))
        id = service.person("NEWS", id="id-of-ada")
        assert service.refusal("DELETE", f"/subjects/{id}") == (403, "FORBIDDEN")
        assert site.api.pages(f"/subjects/{id}/audit-events")[0]["actor"] == "oidc:service-account-shop-backend"
        assert Api(site.url, keycloak.admin_token()).refusal("GET", "/policies") == (401, "UNAUTHENTICATED")

        def sign_in(browser, name):
            browser.open()
            browser.click("Sign in with your account")
            browser.shows("Password")
            browser.find_element(By.NAME, "username").send_keys(name)
            browser.fill("password", name)
            browser.shows("Sign out")

        with Browser(site.url, tmp_path) as browser:
            sign_in(browser, "ada")
            assert "id-of-ada" in browser.text() and "Find a person" not in browser.text()
        with Browser(site.url, tmp_path) as browser:
            sign_in(browser, "grace")
            browser.shows("oidc:grace in default")
            browser.find(id)
            for label in ["Preview the erasure", "Erase this person", "View the certificate"]:
                browser.shows(label)
                browser.click(label)
            browser.shows("The data was erased.")
        assert site.api.pages(f"/subjects/{id}/audit-events")[-1]["actor"] == "oidc:grace"


@pytest.mark.parametrize("methods", [None, ["client_secret_post"]])
def test_the_console_identifies_itself_in_one_way_and_asks_for_the_chosen_scopes(embedded, tmp_path, methods):
    authority, tls = private_authority(tmp_path)
    issuer = Issuer(tls)
    issuer.publishes = {"token_endpoint_auth_methods_supported": methods} if methods else {}
    issuer.signs_in_as = {"sub": "00u1", "email": "dpo@example.com", "efface_permissions": ["read"]}
    flags = ["--oidc-client-secret", "s3cret", "--oidc-request-scopes", "email, groups openid", "--ca-file", authority]
    site = embedded.start(*issuer.flags, *flags, "--oidc-actor-claim", "email")
    with requests.Session() as session:
        session.trust_env, session.verify = False, str(authority)
        assert "oidc:dpo@example.com" in session.get(f"{site.url}/console/sign-in/oidc", timeout=60).text
    basic = "Basic " + base64.b64encode(b"console:s3cret").decode()
    assert issuer.redeemed == [("openid email groups", *((None, "s3cret") if methods else (basic, None)))]


def test_a_token_as_cognito_makes_it_is_good_for_the_named_clients_alone(embedded):
    issuer = Issuer()
    claims = ["--oidc-permissions-claim", "cognito:groups,scope", "--oidc-actor-claim", "email"]
    site = embedded.start(*issuer.flags, "--oidc-audience", "backend,batch", *claims)

    def api(**claims):
        usual = {"aud": None, "sub": "batch", "token_use": "access", "scope": "efface/read efface/write other/erase"}
        return Api(site.url, issuer.token(**usual | claims))

    id = api(client_id="batch").person("NEWS")
    assert site.api.pages(f"/subjects/{id}/audit-events")[0]["actor"] == "oidc:batch"
    assert api(client_id="batch").refusal("DELETE", f"/subjects/{id}") == (403, "FORBIDDEN")
    for claims in [{}, {"client_id": "another"}, {"client_id": "batch", "aud": "another"}, {"aud": []}]:
        assert api(**claims).refusal("GET", f"/subjects/{id}") == (401, "UNAUTHENTICATED")
    assert api(aud=["x", "console"], scope=None, **{"cognito:groups": ["staff", "read"]}).get(f"/subjects/{id}")


@pytest.fixture
def mailbox(request, tmp_path):
    authority, tls = private_authority(tmp_path)
    mailbox = Mailbox(tls if request.param == "STARTTLS" else None)
    url = f"smtp://me%40example.com:{requests.utils.quote(PASSWORD, safe='')}@127.0.0.1:{mailbox.server.port}"
    mailbox.flags = ["--mail-from", "Privacy <privacy@shop.example>", "--ca-file", authority, "--smtp-url", url]
    yield mailbox
    mailbox.server.stop()


def notify(site, address):
    site.api.certified(site.api.erase(site.api.person("NEWS"), notification_email=address))


@pytest.mark.parametrize("mailbox", ["STARTTLS"], indirect=True)
def test_mail_goes_by_starttls_and_only_a_passing_refusal_is_tried_again(embedded, mailbox):
    site = embedded.start(*mailbox.flags)
    notify(site, "nobody@example.com")
    site.process.says("refused it for good: SMTP 550")
    mailbox.refusals_left = 2
    notify(site, "ada@example.com")
    ((recipients, letter),) = eventually(lambda: mailbox.letters)
    assert recipients == ["ada@example.com"] and letter["Message-ID"].endswith("@shop.example>") and letter["Date"]
    assert mailbox.recipients == ["nobody@example.com"] + ["ada@example.com"] * 3
    assert set(mailbox.sign_ins) == {("me@example.com", PASSWORD, True)} and set(mailbox.greetings) == {"shop.example"}
    assert "nobody@" not in site.process.log


@pytest.mark.parametrize("mailbox", ["no TLS"], indirect=True)
@pytest.mark.parametrize("query", ["", "?tls=opportunistic"])
def test_a_mail_password_is_never_sent_in_the_clear(embedded, mailbox, query):
    site = embedded.start(*mailbox.flags[:-1], mailbox.flags[-1] + query)
    notify(site, "ada@example.com")
    site.process.says("STARTTLS is not supported")
    assert (mailbox.sign_ins, mailbox.letters) == ([], [])


def test_targets_behind_a_firewall_and_a_private_authority_are_reached(embedded, tmp_path):
    authority, tls = private_authority(tmp_path)
    # A secret without whsec_ is used as it stands, so a library that expects base64 has to be given that.
    hook, store = Hook(tls, secret=base64.b64encode(b"plain words").decode()), Aws(tls)
    secret = {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": "plain"},
        "stringData": {"secret": "plain words"},
    }
    embedded.apply("plain", secret)
    hook.has_a_firewall = True
    crm = resource("DataTarget", "crm", webhook={"url": hook.url, "secretRef": {"name": "plain"}})
    declare(with_targets(embedded), crm, reason="Unreachable")
    embedded.process.stop()

    store.client("s3", verify=str(authority)).create_bucket(
        Bucket="private", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"}
    )
    bucket = {"bucket": "private", "prefix": "{subject_id}/", "region": "eu-west-1", "endpoint": store.url}
    files = resource("DataTarget", "files", s3=bucket | {"secretRef": {"name": "keys"}})
    declare(with_targets(embedded, "--ca-file", authority), crm, files)
    request = embedded.api.certified(embedded.api.erase(embedded.api.person("NEWS")))
    assert outcomes(request) == {"crm": "Erased", "files": "Erased"} and hook.got("subject.erase")
    embedded.process.stop()
    assert "no PEM certificate" in embedded.efface("doctor", "--ca-file", tmp_path / "authority.key", status=1).stderr


def test_it_listens_and_calls_on_ipv6(tmp_path):
    command = [binary(), "dev", "--data-dir", tmp_path, "--listen", f"[::1]:{(port := free_port())}"]
    Process(command, tmp_path / "log").says("Efface is running")
    environment = {"EFFACE_URL": f"http://[::1]:{port}", "EFFACE_TOKEN": (tmp_path / "api-key").read_text()}
    assert len(efface("ref", "ada", env=environment).stdout.strip()) == 32


def test_a_role_that_pod_identity_may_not_tag_says_what_to_allow(on_moto, aws, monkeypatch):
    monkeypatch.setattr(aws, "refuses_tagging", True)
    role = "arn:aws:iam::123456789012:role/shop"
    spec = {"region": "eu-west-1", "endpoint": aws.url, "table": "items", "key": "{subject_id}", "roleArn": role}
    site = on_moto.start("--allow-target-host", "127.0.0.1", "--allow-target-role", f"default={role}")
    (status,) = declare(site, resource("DataTarget", "items", dynamodb=spec), reason="Unreachable")
    assert "trust policy" in str(status) and "not authorized to" in str(status)


def test_a_kms_alias_works_and_one_that_was_moved_says_which_key_is_needed(on_moto, aws):
    first, second = [aws.kms.create_key()["KeyMetadata"] for _ in range(2)]
    aws.kms.create_alias(AliasName=(alias := f"alias/{on_moto.prefix}"), TargetKeyId=first["KeyId"])
    del on_moto.env["EFFACE_ROOT_KEY_FILE"]
    id = on_moto.start("--kms-key-id", alias).api.person("NEWS")
    on_moto.process.stop()
    aws.kms.update_alias(AliasName=alias, TargetKeyId=second["KeyId"])
    refusal = on_moto.efface("doctor", "--kms-key-id", alias, status=1).stderr
    assert "now points to another key" in refusal and first["Arn"] in refusal
    on_moto.efface("rotate", "root-key", "--kms-key-id", f"{alias},{first['Arn']}", "--new-kms-key-id", alias)
    assert on_moto.start("--kms-key-id", alias).api.get(f"/subjects/{id}/records/news")["value"] == "a value"
