"""What lies between the benchmark's servers: TLS, a long link, or a cluster as the target."""

import subprocess
from dataclasses import dataclass, field
from typing import Any

from bench_round import TIMEOUT
from harness import Lab, Server
from harness.server import Deployment


@dataclass
class Route:
    """How both contenders reach the servers."""

    shards: int = 0
    delay: float = 0
    tls: bool = False
    _certificate: dict[str, Any] = field(default_factory=dict)

    def settings(self, lab: Lab) -> dict[str, Any]:
        if not self.tls:
            return {}
        if not self._certificate:
            key, cert = lab.path("key"), lab.path("cert")
            request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=bench"
            names = ["-addext", "subjectAltName=IP:127.0.0.1"]
            command = [*request.split(), *names, "-keyout", str(key), "-out", str(cert)]
            subprocess.run(command, check=True, capture_output=True)
            self._certificate = {
                "tls_key_file": key,
                "tls_cert_file": cert,
                "tls_ca_cert_file": cert,
            }
        on = {"tls_port": lab.port(), "tls_auth_clients": "no", "tls_replication": "yes"}
        return {**self._certificate, **on}

    def port(self, lab: Lab, server: Server) -> int:
        port = int(server.settings.get("tls-port", server.port))
        return lab.relay(port, delay=self.delay).port if self.delay else port

    def target(self, lab: Lab) -> Deployment:
        if self.shards:
            return lab.cluster("target", self.shards, cluster_node_timeout=TIMEOUT * 1000)
        return lab.target(**self.settings(lab))

    def arguments(self, lab: Lab, source: Server, target: Deployment) -> list[Any]:
        scheme = "rediss" if self.tls else "redis"
        sides = [f"{scheme}://127.0.0.1:{self.port(lab, s)}" for s in (source, target.masters()[0])]
        ca = self._certificate.get("tls_ca_cert_file")
        return sides + (["--source-tls-ca", ca, "--target-tls-ca", ca] if ca else [])
