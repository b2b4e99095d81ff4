"""Whatever befalls a joint cutover or switch, the same command ends it the same way everywhere."""

import os
import subprocess
import sys

import joint_faults
import pytest
from harness import assert_same, wait_until
from joint_faults import STEPS, Gate, Scene
from tools import needs_tool

EVERY_MESSAGE = pytest.mark.parametrize(
    "command,member,step",
    [
        (command, member, step)
        for command in ("cutover", "switch")
        for member in (0, 1)
        for step in STEPS
    ],
)
OWN_NETWORK = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]


@pytest.fixture(autouse=True)
def pausable(lab):
    lab.needs("source", 6, 2)


@needs_tool("ip")
@EVERY_MESSAGE
def test_a_partition(command, member, step):
    if subprocess.run(
        [*OWN_NETWORK, "ip", "link", "add", "type", "veth"], capture_output=True, check=False
    ).returncode:
        pytest.skip("needs a network namespace")
    subprocess.run(
        [*OWN_NETWORK, sys.executable, joint_faults.__file__, command, str(member), step],
        check=True,
    )


@EVERY_MESSAGE
def test_a_sidecar_dies(lab, command, member, step):
    scene = Scene(lab)
    sidecar = scene.sidecars[member]
    scene.play(command, member, step, lambda _: sidecar.kill(), sidecar.start)


@pytest.mark.parametrize("command", ["cutover", "switch"])
@pytest.mark.parametrize("member,step", [(0, "second-go"), (1, "first-go"), (1, "second-go")])
def test_the_command_dies(lab, command, member, step):
    Scene(lab).play(command, member, step, lambda process: process.kill(), lambda: None)


def test_clients_are_not_moved_to_a_cutover_whose_pause_has_ended(lab):
    scene = Scene(lab)
    first, second = scene.sidecars
    gate = Gate(lab, lambda: scene.connect(1), "second-go", second.kill)
    lab.run("cutover", "--yes", "--pause", 0, "--dir", first.dir, "--at", gate).expect(3)
    scene.source.call("SET", "a", "after the pause")
    second.start()
    assert "same `keyferry cutover` command" in second.wait_error("cut short")
    assert "first sidecar" in second.run("cutover", "--yes").expect(3).err
    again = ["cutover", "--yes", "--hook", "echo hook$?", "--dir", second.dir, first.dir]
    refusal = lab.run(*again).expect(3).err
    assert "its pause has ended" in refusal and "hook0" not in refusal
    wait_until(lambda: lab.run("verify", scene.source, scene.target, "--repair").code == 0)
    assert "hook0" in lab.run(*again, "--force").expect(0).err
    assert (first.wait_exit(), second.wait_exit()) == (0, 0)
    assert_same(scene.source, scene.target)
