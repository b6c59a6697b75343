"""The stack in moto, and a record of every request that reaches it."""

import io
import json
import logging
import os
import re
import threading
import zipfile
from pathlib import Path
from urllib.parse import unquote

import boto3
from moto.core import DEFAULT_ACCOUNT_ID
from moto.core.config import default_user_config
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from moto.stepfunctions.models import stepfunctions_backends
from samtranslator.translator.transform import transform
from samtranslator.yaml_helper import yaml_parse
from werkzeug import Request, Response
from werkzeug.exceptions import ClientDisconnected
from werkzeug.serving import make_server

from tests.support.project import ROOT

NO_VALUE = {"Ref": "AWS::NoValue"}


def translated():
    """The template as CloudFormation sees it, after `sam package` and the SAM transform."""
    template = yaml_parse((ROOT / "template.yaml").read_text())
    for function in ("Worker", "MasterFunction"):
        template["Resources"][function]["Properties"]["CodeUri"] = "s3://artifacts/code.zip"
    template["Resources"]["PyTorchLayer"]["Properties"]["ContentUri"] = "s3://artifacts/code.zip"
    return json.loads(json.dumps(transform(template, {}, None)))


def resolved(*, efs=True):
    """The translated template, with every choice made that depends on UseEfs."""

    def resolve(node):
        if isinstance(node, dict) and node.get("Fn::If", [None])[0] == "WithEfs":
            return resolve(node["Fn::If"][1 if efs else 2])
        if isinstance(node, dict) and node.get("Fn::If", [None])[0] == "ReadsBuckets":
            return node["Fn::If"][2]
        if isinstance(node, dict):
            pairs = ((key, resolve(value)) for key, value in node.items())
            return {key: value for key, value in pairs if value != NO_VALUE}
        if isinstance(node, list):
            return [each for each in map(resolve, node) if each != NO_VALUE]
        return node

    template = resolve(translated())
    absent = () if efs else ("WithEfs", "WithMaster")
    resources = {name: each for name, each in template["Resources"].items() if each.get("Condition") not in absent}
    del resources["ReadBucketsPolicy"]
    return template | {"Resources": resources}


class Cloud:
    """`call_master(payload)` returns a response's body, and whether that is an error. The state machine uses it."""

    call_master = None

    def __enter__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        logging.getLogger("moto.stepfunctions").setLevel(logging.CRITICAL)  # It would print the whole state machine.
        os.environ["MOTO_IAM_LOAD_MANAGED_POLICIES"] = "true"
        self._app = DomainDispatcherApplication(create_backend_app)
        self.calls = []
        self.denies = lambda who, path: False
        self._server = make_server("127.0.0.1", 0, self._record, threaded=True)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self._conditional = threading.Lock()
        os.environ["MOTO_PORT"] = str(self._server.server_port)  # The state machine calls its function there.
        default_user_config["stepfunctions"] = {"execute_state_machine": True}
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()

    def client(self, service, region="us-east-1"):
        return boto3.Session("admin", "test", region_name=region).client(service, endpoint_url=self.url)

    def deploy(self, name, region="us-east-1", **parameters):
        code = io.BytesIO()
        with zipfile.ZipFile(code, "w") as archive:
            archive.writestr("nothing", "")
        self.client("s3").create_bucket(Bucket="artifacts")
        self.client("s3").put_object(Bucket="artifacts", Key="code.zip", Body=code.getvalue())
        # moto knows no Arn for an access point.
        body = json.dumps(translated()).replace('{"Fn::GetAtt": ["AccessPoint", "Arn"]}', '"arn:aws:access-point"')
        stacks = self.client("cloudformation", region)
        given = [{"ParameterKey": key, "ParameterValue": value} for key, value in parameters.items()]
        stacks.create_stack(StackName=name, TemplateBody=body, Parameters=given, Capabilities=["CAPABILITY_IAM"])
        (stack,) = stacks.describe_stacks(StackName=name)["Stacks"]
        outputs = {each["OutputKey"]: each["OutputValue"] for each in stack["Outputs"]}

        # moto's CloudFormation creates the state machine in a part of moto that cannot run it.
        created = stepfunctions_backends[DEFAULT_ACCOUNT_ID][region].describe_state_machine(outputs["StateMachineArn"])
        machines = self.client("stepfunctions", region)
        machines.create_state_machine(name=created.name, definition=created.definition, roleArn=created.roleArn)
        return outputs

    def _record(self, environ, start_response):
        """Adds (access key, IAM action, S3 key or None) to `calls`."""
        request = Request(environ)
        try:
            body = request.get_data()
        except ClientDisconnected as gone:
            return gone(environ, start_response)
        environ["wsgi.input"] = io.BytesIO(body)
        who, service = re.search(r"Credential=(\w+)/\d+/[\w-]+/([\w-]+)", request.headers["Authorization"]).groups()
        key = request.path.lstrip("/").partition("/")[2]
        if service == "lambda" and request.path.endswith("/invocations") and self.call_master:
            self.calls.append((who, "lambda:InvokeFunction", None))
            content, failed = self.call_master(body)
            return Response(content, headers={"X-Amz-Function-Error": "Unhandled"} if failed else {})(
                environ, start_response
            )
        if service == "s3" and self.denies(who, request.path):
            denial = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
            return Response(denial, 403)(environ, start_response)
        if service != "s3":
            named = re.search(rb"Action=(\w+)", body)
            operation = named[1].decode() if named else re.split(r"[./]", request.headers.get("X-Amz-Target", key))[-1]
            self.calls.append((who, f"{service.replace('monitoring', 'cloudwatch')}:{operation}", None))
        elif "delete" in request.args:
            self.calls += [(who, "s3:DeleteObject", each) for each in re.findall(r"<Key>(.*?)</Key>", body.decode())]
        else:
            verb = {"GET": "Get", "HEAD": "Get", "PUT": "Put", "POST": "Put", "DELETE": "Delete"}[request.method]
            self.calls.append((who, f"s3:{verb}Object", key) if key else (who, "s3:ListBucket", None))
            source = request.headers.get("X-Amz-Copy-Source")
            if source:
                self.calls.append((who, "s3:GetObject", unquote(source).lstrip("/").partition("/")[2]))
        if "/records/" in request.path:  # S3 checks a condition and writes in one step. moto takes two.
            with self._conditional:
                return list(self._app(environ, start_response))
        return self._app(environ, start_response)


class OwnBucket:
    def __init__(self, cloud, name, region="us-east-1"):
        self.name = name
        self.url = f"s3://{name}"
        self._client = cloud.client("s3", region)
        place = {} if region == "us-east-1" else {"CreateBucketConfiguration": {"LocationConstraint": region}}
        self._client.create_bucket(Bucket=name, **place)

    def put(self, key, content):
        self._client.put_object(Bucket=self.name, Key=key, Body=content)

    def put_folder(self, prefix, folder):
        for path in Path(folder).rglob("*"):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(folder)}", path.read_bytes())
