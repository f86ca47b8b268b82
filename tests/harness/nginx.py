"""A real nginx on loopback, which ends TLS in front of a service with the very block that the manual gives."""

import re
import ssl
import subprocess

from tests.harness.servers import Server
from tests.harness.service import ROOT

_TEMPORARY = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))


class Nginx(Server):
    """`changes` maps text of the manual's block to what takes its place."""

    def __init__(self, find, service, changes=()):
        super().__init__()
        self._find, self._service, self._changes = find, service, dict(changes)
        self.origin = f"https://127.0.0.1:{self.port}"
        self.url = f"{self.origin}/vopkit"

    @property
    def certificate(self):
        return self.folder / "vopkit.crt"

    def trust(self):
        return ssl.create_default_context(cafile=self.certificate)

    def _prepare(self):
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=vopkit"
        request += " -addext subjectAltName=IP:127.0.0.1 -keyout vopkit.key -out vopkit.crt"
        subprocess.run([self._find("openssl"), *request.split()], cwd=self.folder, check=True, capture_output=True)
        [block] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/guides/proxy.md").read_text(), re.DOTALL)
        places = {
            "listen 443": f"listen 127.0.0.1:{self.port}",
            "/etc/ssl": str(self.folder),
            "127.0.0.1:8000": f"127.0.0.1:{self._service.client.base_url.port}",
        }
        for old, new in [*self._changes.items(), *places.items()]:
            assert old in block
            block = block.replace(old, new)
        main = "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}"
        (self.folder / "nginx.conf").write_text(f"{main} http {{ access_log off; {_TEMPORARY} {block} }}")

    def _command(self):
        return [self._find("nginx"), "-p", self.folder, "-c", "nginx.conf", "-e", "stderr"]
