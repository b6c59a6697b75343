"""Certificates, proxies and credentials that boto3 accepts."""

import datetime
import hashlib
import ipaddress
import json
import ssl
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import sgc
from sgc.fleets.aws import stack_config
from tests.support.endpoint import Endpoint
from tests.support.training import small_run


def private_key():
    key = ec.generate_private_key(ec.SECP256R1())
    plain = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    return key, key.private_bytes(*plain)


def self_signed(path):
    key, pem = private_key()
    now = datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    day = datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    path.write_bytes(pem + signed.public_bytes(serialization.Encoding.PEM))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(path)
    return tls


def test_a_private_certificate_is_trusted_once_requests_ca_bundle_names_it(endpoint, monkeypatch, tmp_path):
    for name in ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"):
        monkeypatch.delenv(name, raising=False)
    settings = small_run(jobs=4, **endpoint.settings)
    bundle = tmp_path / "own.pem"
    with Endpoint(endpoint.workers, self_signed(bundle)) as secure:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", secure.url)
        with pytest.raises(sgc.RunError, match="AWS_CA_BUNDLE"):
            sgc.train(quiet=True, **settings)
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(bundle))
        assert sgc.train(quiet=True, **settings).jobs == 4


def test_a_proxy_may_be_named_with_no_scheme(endpoint, monkeypatch):
    """The endpoint serves as the proxy, and nothing listens where the function is said to be."""
    monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", "http://127.0.0.1:9")
    monkeypatch.setenv("HTTP_PROXY", endpoint.url.removeprefix("http://"))
    assert sgc.train(quiet=True, **small_run(jobs=4, outage_wait=1, **endpoint.settings)).jobs == 4


def test_the_credentials_of_aws_login_are_found(monkeypatch, tmp_path):
    user = "arn:aws:iam::123456789012:user/test"
    Path("config").write_text(f"[default]\nlogin_session = {user}\n")
    keys = {"accessKeyId": "logged-in", "secretAccessKey": "x", "sessionToken": "x", "accountId": "123456789012"}
    token = {"accessToken": keys | {"expiresAt": "2999-01-01T00:00:00Z"}, "dpopKey": private_key()[1].decode()}
    cached = token | {"refreshToken": "x", "clientId": "x"}
    Path(f"{hashlib.sha256(user.encode()).hexdigest()}.json").write_text(json.dumps(cached))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_LOGIN_CACHE_DIRECTORY", str(tmp_path))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert stack_config.resolve().session().get_credentials().get_frozen_credentials().access_key == "logged-in"
