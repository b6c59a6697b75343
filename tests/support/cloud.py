"""The stack in moto, and a record of every request that reaches it."""

import io
import json
import logging
import os
import re
import threading
import zipfile

import boto3
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from samtranslator.translator.transform import transform
from samtranslator.yaml_helper import yaml_parse
from werkzeug import Request
from werkzeug.exceptions import ClientDisconnected
from werkzeug.serving import make_server

from tests.support.project import ROOT


def translated():
    """The template as CloudFormation sees it, after `sam package` and the SAM transform."""
    template = yaml_parse((ROOT / "template.yaml").read_text())
    template["Resources"]["Worker"]["Properties"]["CodeUri"] = "s3://artifacts/code.zip"
    template["Resources"]["PyTorchLayer"]["Properties"]["ContentUri"] = "s3://artifacts/code.zip"
    return json.loads(json.dumps(transform(template, {}, None)))


class Cloud:
    def __enter__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        os.environ["MOTO_IAM_LOAD_MANAGED_POLICIES"] = "true"
        self._app, self.calls = DomainDispatcherApplication(create_backend_app), []
        self._server = make_server("127.0.0.1", 0, self._record, threaded=True)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()

    def client(self, service, region="us-east-1"):
        return boto3.Session("admin", "test", region_name=region).client(service, endpoint_url=self.url)

    def deploy(self, name, region="us-east-1"):
        code = io.BytesIO()
        with zipfile.ZipFile(code, "w") as archive:
            archive.writestr("nothing", "")
        self.client("s3").create_bucket(Bucket="artifacts")
        self.client("s3").put_object(Bucket="artifacts", Key="code.zip", Body=code.getvalue())
        # moto knows no Arn for an access point.
        body = json.dumps(translated()).replace('{"Fn::GetAtt": ["AccessPoint", "Arn"]}', '"arn:aws:access-point"')
        stacks = self.client("cloudformation", region)
        stacks.create_stack(StackName=name, TemplateBody=body, Capabilities=["CAPABILITY_IAM"])
        (stack,) = stacks.describe_stacks(StackName=name)["Stacks"]
        return {each["OutputKey"]: each["OutputValue"] for each in stack["Outputs"]}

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
        if service != "s3":
            named = re.search(rb"Action=(\w+)", body)
            operation = named[1].decode() if named else re.split(r"[./]", request.headers.get("X-Amz-Target", key))[-1]
            self.calls.append((who, f"{service.replace('monitoring', 'cloudwatch')}:{operation}", None))
        elif "delete" in request.args:
            self.calls += [(who, "s3:DeleteObject", each) for each in re.findall(r"<Key>(.*?)</Key>", body.decode())]
        else:
            verb = {"GET": "Get", "HEAD": "Get", "PUT": "Put", "POST": "Put", "DELETE": "Delete"}[request.method]
            self.calls.append((who, f"s3:{verb}Object", key) if key else (who, "s3:ListBucket", None))
        return self._app(environ, start_response)
