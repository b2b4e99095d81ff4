"""keyferry under a supervisor: systemd's readiness, and the container examples' own commands."""

import re
import socket
import threading

import pytest
import yaml
from certificates import make_certificates
from harness import KEYFERRY, assert_same, wait_until
from harness.bare_client import BareClient
from harness.gateway import TIMEOUT
from harness.ports import HOST
from harness.sidecar import REPOSITORY
from tools import Tool, fetch

EXAMPLES = REPOSITORY / "packaging" / "examples"
PASSWORDS = {"source": "old-secret", "target": "new-secret"}


class Manager:
    """systemd's end of NOTIFY_SOCKET."""

    def __init__(self, name):
        self.env = {"NOTIFY_SOCKET": str(name)}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(re.sub("^@", "\0", str(name)))
        self.lines = []
        # The kernel queues only a few datagrams.
        self.reader = threading.Thread(target=self.read)
        self.reader.start()

    def read(self):
        while message := self.socket.recv(4096):
            self.lines += message.decode().splitlines()

    def wait_for(self, start):
        wait_until(lambda: any(line.startswith(start) for line in self.lines), start)

    def close(self):
        self.socket.shutdown(socket.SHUT_RD)
        self.reader.join()
        self.socket.close()


@pytest.fixture
def manager(lab):
    return lab.own(Manager(lab.path("notify")))


@pytest.mark.parametrize("abstract", [False, True])
def test_ready_once_status_answers_and_without_waiting_for_the_copy(lab, source, target, abstract):
    manager = lab.own(Manager(("@" if abstract else "") + str(lab.path("notify"))))
    source.populate(1000)
    sidecar = lab.migrate(source, target, "--max-commands-per-second", 1, env=manager.env)
    manager.wait_for("READY=1")
    assert sidecar.run("status", "--json").expect(0).json["state"] != "in-sync"
    sidecar.run("limit", "--max-commands-per-second", 0).expect(0)
    manager.wait_for("STATUS=in-sync")
    assert_same(source, target)
    assert sidecar.stop() == 0


def test_a_refused_start_is_never_ready_and_says_why(lab, source, target, manager):
    target.call("SET", "theirs", "v")
    lab.migrate(source, target, env=manager.env).wait_refusal("--existing")
    manager.wait_for("STATUS=failed: ")
    assert "READY=1" not in manager.lines and "--existing" in manager.lines[-1]


def test_a_job_that_ends_at_once_was_ready(lab, target, manager):
    file = lab.path("aof")
    file.write_bytes(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n")
    lab.run("migrate", file, target, env=manager.env).expect(0)
    manager.wait_for("STATUS=done")
    assert manager.lines[-2:] == ["READY=1", "STATUS=done"]
    assert target.call("GET", "k") == b"v"


@pytest.mark.parametrize("name", ["absent", "long" * 40])
def test_a_manager_out_of_reach_is_one_warning(lab, source, target, name):
    sidecar = lab.synced(source, target, env={"NOTIFY_SOCKET": str(lab.dir / name)})
    assert sidecar.stop() == 0
    assert sidecar.log().count("cannot tell the service manager") == 1


def test_lingering_after_a_cutover_touches_neither_server(lab, source, target):
    source.populate(10)
    port = lab.port()
    sidecar = lab.synced(source, target, "--linger", "--http", port)
    sidecar.run("cutover", "--yes", "--pause", "1ms").expect(0)
    assert_same(source, target)
    for starts in (1, 2):
        wait_until(lambda: sidecar.log().count("idle until stopped") == starts)
        wait_until(lambda: not source.replicas())
        source.call("SET", "late", starts)
        assert fetch(port, "/healthz").status == 200
        assert sidecar.run("status", "--json").expect(0).json["state"] == "done"
        assert sidecar.stop() == 0
        assert target.call("GET", "late") is None
        if starts == 1:
            sidecar.start()
    # Nor does it pass off this cutover as that of other servers.
    lab.migrate(source, lab.target(), "--linger", dir=sidecar.dir).wait_refusal("cut over")


class Container:
    """Turns an example's paths, ports and addresses into the lab's."""

    def __init__(self, lab, example, source, target, secrets):
        self.lab, self.text = lab, (EXAMPLES / example).read_text()
        self.addresses = {"SOURCE": source.host_port, "TARGET": target.host_port}
        self.ports = {}
        for side, password in PASSWORDS.items():
            self.write(f"{secrets}/{side}", password)

    def local(self, text):
        def port(match):
            return f"{HOST}:{self.ports.setdefault(int(match[1]), self.lab.port())}"

        text = re.sub(r"(?<![^ =])/(?=data|etc|run)", f"{self.lab.dir}/", text)
        text = re.sub(r"0\.0\.0\.0:(\d+)", port, text)
        text = re.sub(r"\$\{(\w+):\?.*\}", lambda match: self.addresses[match[1]], text)
        text = text.replace("old.example.com:6379", self.addresses["SOURCE"])
        return text.replace("new.example.com:6379", self.addresses["TARGET"])

    def write(self, path, text):
        file = self.lab.dir / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def start(self, arguments):
        return Tool(self.lab, KEYFERRY, *map(self.local, arguments))

    def commented(self, shell_prefix):
        """The keyferry commands at the top of the example."""
        lines = re.findall(rf"^#   {shell_prefix} keyferry (.*)", self.text, re.MULTILINE)
        return [self.local(line).split() for line in lines]


def test_the_compose_example(lab):
    source, target = (lab.server(side, requirepass=word) for side, word in PASSWORDS.items())
    source.populate(100)
    container = Container(lab, "compose.yaml", source, target, "/run/secrets")
    process = container.start(yaml.safe_load(container.text)["services"]["keyferry"]["command"])
    status, verify, cutover = container.commented("docker compose exec keyferry")
    for words in (status, verify, [*cutover, "--yes"]):
        lab.run(*words).expect(0)
    assert_same(source, target)
    assert process.stop() == 0


def test_the_compose_example_with_a_gateway(lab):
    for side in PASSWORDS:
        lab.needs(side, 6, 2)
    source, target = (lab.server(side, requirepass=word) for side, word in PASSWORDS.items())
    for server in (source, target):
        server.call("ACL", "SETUSER", "app", "on", ">its-own", "~*", "+@all")
    container = Container(lab, "compose-gateway.yaml", source, target, "/run/secrets")
    services = yaml.safe_load(container.text)["services"]
    migration, gateway = (container.start(each["command"]) for each in services.values())
    status, switch, finish = container.commented("docker compose exec keyferry")
    lab.run(*status).expect(0)
    wait_until(lambda: f"serving {source.host_port}" in gateway.log(), "the gateway")
    client = lab.own(BareClient(container.ports[6379]))
    assert client.pipeline([["AUTH", "app", "its-own"], ["INCR", "n"]]) == [b"OK", 1]
    for words in (switch, finish):
        lab.run(*words, "--yes", *TIMEOUT * (words is switch)).expect(0)
    assert client.call("INCR", "n") == 2 and target.call("GET", "n") == b"2"
    assert (gateway.stop(), migration.stop()) == (0, 0)


def test_the_kubernetes_example(lab):
    lab.needs("source", 6, 2)
    source, target = (
        lab.cluster(side, form=False, requirepass=word) for side, word in PASSWORDS.items()
    )
    source.form()
    target.form()
    for number in range(100):
        source.call("SET", f"key:{number}", number, "EX", 1000)
    nodes = source.nodes[0], target.nodes[0]
    container = Container(lab, "kubernetes.yaml", *nodes, "/run/secrets/keyferry")
    objects = {each["kind"]: each for each in yaml.safe_load_all(container.text)}
    keys = make_certificates(lab.dir)
    container.write("/run/secrets/keyferry/token", "a-token")
    for name, made in {
        "ca.crt": "ca.crt",
        "tls.crt": "server.crt",
        "tls.key": "server.key",
    }.items():
        container.write(f"/run/secrets/keyferry/{name}", (keys / made).read_text())
    pods = objects["StatefulSet"]["spec"]
    (spec,) = pods["template"]["spec"]["containers"]
    ports = {f"keyferry-{n}": {9121: lab.port(), 7379: lab.port()} for n in range(pods["replicas"])}
    for name, text in objects["ConfigMap"]["data"].items():
        text = re.sub(
            r"(keyferry-\d)\.keyferry\.default\.svc:(\d+)",
            lambda at: f"{HOST}:{ports[at[1]][int(at[2])]}",
            text,
        )
        container.write(f"/etc/keyferry/{name}", container.local(text))
    processes = []
    for pod, container.ports in ports.items():
        processes.append(container.start(each.replace("$(POD)", pod) for each in spec["args"]))

    def probes_pass():
        probes = [spec[kind]["httpGet"] for kind in spec if "Probe" in kind]
        assert len(probes) == 2
        pages = [
            fetch(own[probe["port"]], probe["path"]) for own in ports.values() for probe in probes
        ]
        return all(page and page.status == 200 for page in pages)

    wait_until(probes_pass)
    job = objects["Job"]["spec"]["template"]["spec"]
    steps = [
        [*map(container.local, each["args"])] for each in job["initContainers"] + job["containers"]
    ]
    status, finish, report = container.commented("kubectl exec .* --")
    for words in (status, *steps, finish):
        lab.run(*words).expect(0)
    assert_same(source, target)
    wait_until(lambda: all("idle until stopped" in process.log() for process in processes))
    assert lab.run(*report).expect(0).out.count("| switch |") >= 3 and probes_pass()
    assert [process.stop() for process in processes] == [0, 0, 0]
