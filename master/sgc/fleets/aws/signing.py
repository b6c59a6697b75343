"""This module signs requests to one fixed URL with AWS Signature Version 4.

botocore's signer computes the canonical request and the day's key again for every call.
A round sends hundreds of calls that differ only in their body, so this signer caches the rest for a second.
"""

import hashlib
import hmac
import time
from urllib.parse import quote, urlsplit

from botocore.credentials import ReadOnlyCredentials

_ALGORITHM = "AWS4-HMAC-SHA256"


class Signer:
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
