"""Checks requests against the text of the template's policies."""

import fnmatch

from tests.support.cloud import resolved

LAMBDA_ACTIONS = {
    "invocations": "lambda:InvokeFunction",
    "account-settings": "lambda:GetAccountSettings",
    "concurrency": "lambda:GetFunctionConcurrency",
}


def policies():
    """Each access key of the tests stands for one role. moto's state machine signs with `ak`."""
    resources = resolved()["Resources"]
    roles = {"worker": "WorkerRole", "master": "MasterFunctionRole", "ak": "MasterLoopRole"}
    found = {key: resources[role]["Properties"]["Policies"][0] for key, role in roles.items()}
    return found | {"test": resources["MasterPolicy"]["Properties"], "vpc": resources["S3Endpoint"]["Properties"]}


def _listed(value):
    return value if isinstance(value, list) else [value]


def allows(policy, action, key):
    def covers(resource):
        pattern = resource.get("Fn::Sub", "") if isinstance(resource, dict) else resource
        return key is None or fnmatch.fnmatchcase(f"${{Bucket.Arn}}/{key}", pattern)

    statements = [each for each in policy["PolicyDocument"]["Statement"] if each["Effect"] == "Allow"]
    return any(action in _listed(each["Action"]) and any(map(covers, _listed(each["Resource"]))) for each in statements)


def actions_of(policy):
    statements = policy["PolicyDocument"]["Statement"]
    return {action for each in statements if each["Effect"] == "Allow" for action in _listed(each["Action"])}


def requests_to(cloud, endpoint):
    """Return each distinct (access key, action, S3 key) that moto or the Invoke endpoint has seen."""
    look_ups = {LAMBDA_ACTIONS[path.strip("/").split("/")[-1]] for path in endpoint.paths} - {"lambda:InvokeFunction"}
    calls = {call for call in cloud.calls if call[0] != "admin"}
    calls |= {(key, "lambda:InvokeFunction", None) for key in endpoint.keys}
    return calls | {("test", action, None) for action in look_ups}


def refused(requests):
    known = policies()
    found = [request for request in requests if not allows(known[request[0]], *request[1:])]
    return found + [each for each in requests if each[0] == "worker" and not allows(known["vpc"], *each[1:])]
