"""This module calls Lambda's Invoke API over kept-alive connections. It never retries a request."""

import hashlib
import hmac
import os
import resource
import socket
import ssl
import time
from contextlib import suppress
from urllib.parse import quote, urlsplit

import aiohttp
from botocore.credentials import ReadOnlyCredentials
from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.utils import get_environ_proxies
from yarl import URL

from sgc.errors import InputError
from sgc.fleets.aws.credentials import RefreshingCredentials
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.stack_config import remedy_for_a_denial
from sgc.fleets.rpc.calls import Timing
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.failures import BAD_CERTIFICATE, CallError, FailureKind, from_http, from_worker
from sgc.fleets.throughput import Throughput
from sgc_worker.wire import protocol

_CONNECT_SECONDS = 8.0
_KEEP_ALIVE_SECONDS = 60
_OPEN_FILES = 10_240
_OTHER_FILES = 160
"""If there are few files to be had, as in a function, calls leave this many to the store and the run's folder."""
_NEVER_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError)
_ALGORITHM = "AWS4-HMAC-SHA256"


class LambdaInvoker:
    """This HTTP client calls one function. It must be opened, used and closed on one event loop."""

    loses_calls = True

    def __init__(self, deployment: Deployment, keys: RefreshingCredentials) -> None:
        endpoint = keys.session.client("lambda").meta.endpoint_url.rstrip("/")
        self._url = URL(
            f"{endpoint}/2015-03-31/functions/{quote(deployment.function, safe='')}/invocations", encoded=True
        )
        self._proxy = ProxyConfiguration(get_environ_proxies(endpoint)).proxy_url_for(endpoint)
        self._tls = _trusting(deployment) if self._url.scheme == "https" else None
        self._keys = keys
        self._region = deployment.region
        self._signer = Signer(str(self._url), self._region, keys.get_frozen_credentials())
        self.downloads = Throughput()
        self.throttles = 0
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _OPEN_FILES:  # Each call holds a socket, and macOS allows 256 by default.
            wanted = min(_OPEN_FILES, hard) if hard > 0 else _OPEN_FILES
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))

    async def open(self) -> None:
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        sockets = max(files - _OTHER_FILES, files // 2) if 0 <= files < _OPEN_FILES else 0
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=sockets, keepalive_timeout=55, ssl=self._tls or True, socket_factory=_socket_that_keeps_alive
            ),
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Accept-Encoding": "identity"},
            read_bufsize=protocol.PAYLOAD_LIMIT_BYTES,
        )

    async def close(self) -> None:
        await self._http.close()

    async def invoke(self, payload: bytes, timing: Timing) -> bytes:
        credentials = self._keys.get_frozen_credentials()
        if credentials != self._signer.credentials:
            self._signer = Signer(str(self._url), self._region, credentials)
        headers = self._signer.headers(payload, time.time())
        try:
            async with self._http.post(
                self._url, data=payload, headers=headers, proxy=self._proxy, allow_redirects=False
            ) as response:
                timing.mark_response()
                timing.billing = "ended" if response.status == 200 else "unknown"
                body = await self._read(response, timing)
        except (aiohttp.ClientError, OSError) as error:
            if isinstance(error, _NEVER_SENT):
                timing.billing = "refused"
            if isinstance(error, aiohttp.ClientConnectorCertificateError):
                name = BAD_CERTIFICATE
            else:
                name = ""
            raise CallError(FailureKind.TRANSIENT, f"{type(error).__name__}: {error}", name) from error
        if response.status != 200:
            failure, timing.billing = from_http(response.status, response.headers, body)
            self.throttles += failure.kind is FailureKind.THROTTLED
            failure.own_remedy = remedy_for_a_denial(body.decode(errors="replace"), self._region)
            if failure.kind is FailureKind.CREDENTIALS:
                self._keys.renew()
            raise failure
        problem = protocol.function_error(body)
        if problem or "X-Amz-Function-Error" in response.headers:
            raise from_worker(problem or protocol.FunctionError("", body[:300].decode(errors="replace")))
        return body

    async def _read(self, response: aiohttp.ClientResponse, timing: Timing) -> bytes:
        pieces = [response.content.read_nowait()]
        timing.received_bytes = len(pieces[0])
        with self.downloads.under_way() as received:
            while piece := await response.content.readany():
                pieces.append(piece)
                received(len(piece))
                timing.heard_at = unsuspended_time()
                timing.received_bytes += len(piece)
                if timing.received_bytes > 2 * protocol.PAYLOAD_LIMIT_BYTES:
                    raise CallError(FailureKind.TRANSIENT, "the response is larger than Lambda allows")
        return b"".join(pieces)


def _trusting(deployment: Deployment) -> ssl.SSLContext:
    """Return a TLS context that trusts the same certificates as boto3."""
    configured = deployment.stack_config.bare_session().get_config_variable("ca_bundle")
    bundle = configured or os.environ.get("REQUESTS_CA_BUNDLE")
    try:
        return ssl.create_default_context(cafile=bundle or get_cert_path(True))
    except OSError as error:
        raise InputError(
            f"cannot load the certificates in {bundle} ({error})", remedy="correct AWS_CA_BUNDLE or REQUESTS_CA_BUNDLE"
        ) from None


class Signer:
    """This class signs requests to one fixed URL with AWS Signature Version 4.

    botocore's signer computes the canonical request and the day's key again for every call.
    A round sends hundreds of calls that differ only in their body, so this signer caches the rest for a second.
    """

    def __init__(self, url: str, region: str, credentials: ReadOnlyCredentials) -> None:
        parts = urlsplit(url)
        self._host = parts.netloc.removesuffix(":443" if parts.scheme == "https" else ":80").lower()
        self._path = quote(parts.path, safe="/~")
        self._region = region
        self.credentials = credentials
        self._second = -1

    def headers(self, body: bytes, now: float) -> dict[str, str]:
        if int(now) != self._second:
            self._prepare(int(now))
        request = hashlib.sha256((self._canonical + hashlib.sha256(body).hexdigest()).encode()).hexdigest()
        signature = self._signature.copy()
        signature.update(request.encode())
        return {**self._headers, "Authorization": self._authorization + signature.hexdigest()}

    def _prepare(self, second: int) -> None:
        credentials = self.credentials
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(second))
        self._second = second
        self._headers = {"Host": self._host, "X-Amz-Date": stamp}
        if credentials.token:
            self._headers["X-Amz-Security-Token"] = credentials.token
        names = ";".join(self._headers).lower()
        lines = "".join(f"{name.lower()}:{value}\n" for name, value in self._headers.items())
        scope = (stamp[:8], self._region, "lambda", "aws4_request")
        key = f"AWS4{credentials.secret_key}".encode()
        for part in scope:
            key = hmac.digest(key, part.encode(), "sha256")
        self._canonical = f"POST\n{self._path}\n\n{lines}\n{names}\n"
        self._signature = hmac.new(key, f"{_ALGORITHM}\n{stamp}\n{'/'.join(scope)}\n".encode(), "sha256")
        self._authorization = (
            f"{_ALGORITHM} Credential={credentials.access_key}/{'/'.join(scope)}, SignedHeaders={names}, Signature="
        )


def _socket_that_keeps_alive(address: aiohttp.AddrInfoType) -> socket.socket:
    """A NAT forgets a connection that has been silent for some minutes, and a call may be silent for fifteen."""
    made = socket.socket(*address[:3])
    made.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option in ("TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL"):  # macOS has the second name for the first.
        if hasattr(socket, option):
            made.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), _KEEP_ALIVE_SECONDS)
    return made
