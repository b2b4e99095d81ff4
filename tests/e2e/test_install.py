"""What `cmake --install` and the package put in place, against the program's own --help."""

import os
import re
import shutil
import subprocess

import pytest
from harness import KEYFERRY
from harness.sidecar import REPOSITORY
from tools import needs_tool

BUILD = KEYFERRY.parent
needs_build = pytest.mark.skipif(
    not (BUILD / "cmake_install.cmake").exists(), reason="needs the program's build folder"
)


def output(*argv, **options):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def words_after(*command):
    """The subcommands and the flags that --help lists."""
    text = output(KEYFERRY, *command, "--help")
    listed = re.search(r"^Commands:\n((  .*\n)+)", text, re.MULTILINE)
    commands = re.findall(r"^  (\w+)", listed[1], re.MULTILINE) if listed else []
    return commands, set(re.findall(r"^  (?:-h,)?(--[a-z-]+)", text, re.MULTILINE))


@pytest.fixture(scope="module")
def interface():
    """Each command, and the flags that it takes."""
    found, waiting = {}, [()]
    for command in waiting:
        commands, flags = words_after(*command)
        waiting += [(*command, word) for word in commands]
        if not commands:
            found[" ".join(command)] = flags
    assert "--fix" in found["aof check"] and "--existing" in found["migrate"]
    return found


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    output("cmake", "--install", BUILD, "--prefix", folder)
    return folder


@needs_build
def test_install_stays_in_its_prefix_and_the_units_name_it(prefix):
    program = prefix / "bin/keyferry"
    assert output(program, "--version", cwd="/") == output(KEYFERRY, "--version")
    for unit, config, folder in [("keyferry", "keyferry", "default"), ("keyferry@", "%i", "%i")]:
        lines = (prefix / f"lib/systemd/system/{unit}.service").read_text().splitlines()
        start = f"migrate --config /etc/keyferry/{config}.yaml --dir /var/lib/keyferry/{folder}"
        assert f"ExecStart={program} {start}" in lines
        assert f"StateDirectory=keyferry/{folder}" in lines
        gateway = unit.replace("keyferry", "keyferry-gateway")
        lines = (prefix / f"lib/systemd/system/{gateway}.service").read_text().splitlines()
        name = "gateway-%i" if "@" in unit else "gateway"
        assert f"ExecStart={program} gateway --config /etc/keyferry/{name}.yaml" in lines
        assert "NoNewPrivileges=yes" in lines
    assert (prefix / "lib/sysusers.d/keyferry.conf").exists()
    doc = prefix / "share/doc/keyferry"
    for page in ["README.md", "docs/install.md", "config/keyferry.example.yaml"]:
        assert (doc / page).read_bytes() == (REPOSITORY / page).read_bytes()


@needs_build
@needs_tool("man")
def test_the_man_page_gives_each_command_its_flags(prefix, interface):
    argv = ["man", "--warnings", "-l", prefix / "share/man/man1/keyferry.1"]
    env = {**os.environ, "MANWIDTH": "200", "LC_ALL": "C.UTF-8"}
    done = subprocess.run(argv, capture_output=True, encoding="utf-8", env=env, check=True)
    assert done.stderr == ""
    parts = re.split(r"^ {3}(\S.*)\n", done.stdout, flags=re.MULTILINE)
    sections = {re.sub(r" [A-Z[].*", "", k): text for k, text in zip(parts[1::2], parts[2::2])}
    for command, flags in interface.items():
        own = sections[f"keyferry {command}"]
        groups = re.search(r"groups of OPTIONS: (.*)\.", own)
        shared = ["Every command", *(groups[1].split(", ") if groups else [])]
        text = own + "".join(sections[group] for group in shared)
        entries = re.findall(r"^ {7}(--[a-z-]+)", text, re.MULTILINE)
        assert {"--help", *entries} == flags, command


@needs_build
def test_bash_completes_commands_flags_and_choices(prefix, interface):
    def offered(*words):
        script = """
            source "$0"; COMP_WORDS=(keyferry "$@"); COMP_CWORD=$#
            compopt() { echo "$2"; }
            _keyferry keyferry "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}"
        """
        completion = prefix / "share/bash-completion/completions/keyferry"
        return set(output("bash", "-uc", script, completion, *words).split())

    assert offered("") == {command.split()[0] for command in interface}
    assert offered("aof", "") == set(words_after("aof")[0])
    for command, flags in interface.items():
        assert offered(*command.split(), "--") == flags, command
    assert offered("migrate", "a:1", "b:1", "--existing", "re") == {"refuse", "replace"}
    assert offered("migrate", "--expiry", "=") == {"auto", "hold"}
    assert offered("status", "--dir", "") == {"dirnames"}
    assert offered("aof", "check", "--fix", "") == {"default"}
    assert offered("migrate", "--source-password", "") == set()


@needs_build
@needs_tool("zsh")
def test_zsh_is_given_each_commands_flags(prefix, interface):
    script = """
        _arguments() { print -rl -- "$@" }
        complete() { local -a words=(keyferry "$@" --); local CURRENT=$#words PREFIX=--; _keyferry }
        fpath=($1); shift; autoload _keyferry; complete "$@"
    """
    for command, flags in interface.items():
        folder = prefix / "share/zsh/site-functions"
        specs = output("zsh", "-fc", script, "zsh", folder, *command.split())
        assert set(re.findall(r"^\*?(--[a-z-]+)", specs, re.MULTILINE)) == flags, command


@needs_build
@needs_tool("dpkg-shlibdeps")
def test_the_package_has_its_dependencies_and_a_config_that_copies_nothing(lab):
    output("cpack", "--config", BUILD / "CPackConfig.cmake", "-B", lab.dir, cwd=lab.dir)
    (package,) = lab.dir.glob("keyferry_*.deb")
    depends = output("dpkg-deb", "--field", package, "Depends")
    assert all(name in depends for name in ["libc6 (>=", "libuv1", "libssl"])
    assert "-dev" not in depends

    root = lab.path("root")
    output("dpkg-deb", "--raw-extract", package, root)
    unit = (root / "lib/systemd/system/keyferry.service").read_text()
    assert "ExecStart=/usr/bin/keyferry " in unit
    assert (root / "usr/share/man/man1/keyferry.1.gz").exists()
    (name,) = (root / "DEBIAN/conffiles").read_text().split()
    config = root / name.lstrip("/")
    assert not re.search(r"^(source|target|dir):", config.read_text(), re.MULTILINE)
    assert "SOURCE is missing" in lab.run("migrate", "--config", config).expect(2).err


@needs_tool("git")
def test_the_commit_comes_from_git_or_an_archive_and_is_written_only_when_new(lab):
    checkout, unit = lab.path("checkout"), lab.path("version")
    (checkout / "cli").mkdir(parents=True)
    for name in [".gitattributes", "cli/version.cmake", "cli/version.cc.in"]:
        shutil.copy(REPOSITORY / name, checkout / name)
    # Where the tests themselves run from an archive, the placeholder has been filled in.
    script = checkout / "cli/version.cmake"
    script.write_text(re.sub('"[0-9a-f]{40}"', '"$Format:%H$"', script.read_text()))

    def git(*words):
        env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
        author = ["-c", "user.name=t", "-c", "user.email=t"]
        return output("git", *author, *words, cwd=checkout, env=env)

    def version(root):
        values = [f"-DROOT={root}", "-DVERSION=1.2.3", f"-DOUTPUT={unit}"]
        output("cmake", *values, "-P", root / "cli/version.cmake")
        return re.search(r'return "(.*)"', unit.read_text())[1]

    git("init")
    git("add", ".")
    git("commit", "-m", "first")
    commit = git("rev-parse", "HEAD")[:12]
    assert version(checkout) == f"1.2.3 (commit {commit})"
    os.utime(unit, (0, 0))
    version(checkout)
    assert unit.stat().st_mtime == 0

    archive = lab.dir / "source.tar"
    git("archive", "--prefix=unpacked/", "-o", archive, "HEAD")
    output("tar", "-xf", archive, "-C", lab.dir)
    assert version(lab.dir / "unpacked") == f"1.2.3 (commit {commit})"
    shutil.copytree(checkout / "cli", checkout / "copy/cli")
    assert version(checkout / "copy") == "1.2.3 (commit unknown)"
    (checkout / ".gitattributes").write_text("")
    assert version(checkout) == f"1.2.3 (commit {commit}-dirty)"
