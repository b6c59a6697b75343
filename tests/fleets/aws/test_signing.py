import calendar
import time

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import ReadOnlyCredentials

from sgc.fleets.aws.invoker import Signer


@pytest.mark.parametrize("token", [None, "a/session+token=="])
@pytest.mark.parametrize(
    "host", ["https://lambda.eu-west-1.amazonaws.com", "https://example.org:443", "http://127.0.0.1:90"]
)
@pytest.mark.parametrize("function", ["sgc-Worker-x1", "arn%3Aaws%3Alambda%3Aeu-west-1%3A1%3Afunction%3Af%3A%24LATEST"])
def test_the_signature_equals_botocores(token, host, function):
    url = f"{host}/2015-03-31/functions/{function}/invocations"
    credentials = ReadOnlyCredentials("AK", "s/+e", token)
    signer = Signer(url, "eu-west-1", credentials)
    signer.headers(b"a request on another day", 0)
    for body in (b"{}", b'{"task": 2}'):
        request = AWSRequest("POST", url, data=body)
        SigV4Auth(credentials, "lambda", "eu-west-1").add_auth(request)
        ours = signer.headers(body, calendar.timegm(time.strptime(request.headers["X-Amz-Date"], "%Y%m%dT%H%M%SZ")))
        assert ours.items() >= dict(request.headers).items()
