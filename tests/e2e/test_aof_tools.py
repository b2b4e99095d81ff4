"""`keyferry aof check`, `info` and `freshest`, held against redis-check-aof and real servers."""

import os
import random
import re
import shutil
import subprocess

import pytest
from harness import assert_same, encode, wait_until

SOUND = encode("SELECT", 0) + encode("SET", "TODAY", "2013-4-26")
TORN = b"*3\r\n$3\r\nSET\r\n"
MULTI, EXEC = encode("MULTI"), encode("exec")
MANIFEST = "appendonly.aof.manifest"
VERDICT = re.compile(
    r"^(?:AOF analyzed|(?:BASE |INCR )?AOF .* is |All AOF|RDB preamble|Success|Failed|This will).*",
    re.MULTILINE,
)


def verdict(text):
    return VERDICT.findall(text.replace("Continue? [y/N]: ", ""))


def redis_check(path, *flags, answer=""):
    command = ["redis-check-aof", *flags, str(path)]
    done = subprocess.run(command, input=answer, capture_output=True, errors="replace", check=False)
    return done.returncode, verdict(done.stdout)


def agree(lab, path, given=None):
    """Both tools must say the same of `path`; keyferry is asked about `given` if there is one."""
    ours = lab.run("aof", "check", given or path)
    assert (ours.code, verdict(ours.out)) == redis_check(path), path.read_bytes()[:300]
    return ours


def write(lab, content):
    path = lab.path("file").with_suffix(".aof")
    path.write_bytes(content)
    return path


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


def last_incr(folder):
    return folder / (folder / MANIFEST).read_text().splitlines()[-1].split()[1]


def handmade(lab, *incrs):
    """A multi-part AOF. Each of `incrs` is a file's content and the rest of its manifest line."""
    folder = lab.path("appendonlydir")
    folder.mkdir()
    lines = []
    for seq, (content, offsets) in enumerate(incrs, 1):
        (folder / f"{seq}.incr.aof").write_bytes(content)
        lines.append(f"file {seq}.incr.aof seq {seq} type i {offsets}\n")
    (folder / MANIFEST).write_text("".join(lines))
    return folder


def servers_own(lab, **settings):
    lab.needs("server", 7, 0)
    server = lab.server(appendonly="yes", appendfsync="always", **settings)
    server.pipeline([["RPUSH", "list", "a", "b"], ["XADD", "stream", "*", "f", "v"]])
    server.call("CONFIG", "SET", "appendonly", "no")
    server.call("CONFIG", "SET", "appendonly", "yes")
    wait_until(lambda: not rewriting(server), "the AOF's rewrite")
    server.transaction(["INCR", "n"], ["INCR", "n"])
    server.kill()
    return server.dir / "appendonlydir"


def rewriting(server):
    info = server.info("persistence")
    return info["aof_rewrite_in_progress"] or info["aof_rewrite_scheduled"]


def load(lab, folder):
    """A stock server on a copy of `folder`, which refuses any unsound end."""
    lab.needs("server", 7, 0)
    server = lab.server(start=False, appendonly="yes", aof_load_truncated="no")
    shutil.copytree(folder, server.dir / "appendonlydir")
    server.start()
    return server


def following(lab, source):
    """A proxy that has some of the stream, and its AOF's folder."""
    source.needs(4, 0)
    proxy = lab.proxy(source)
    proxy.wait_in_sync()
    source.pipeline([["INCR", "n"], ["SET", "marker", "needle", "EX", 1000], ["INCR", "n"]])
    proxy.wait_in_sync()
    return proxy, proxy.dir / "shard-0" / "appendonlydir"


@pytest.mark.parametrize(
    "content, figures",
    [
        (SOUND + TORN, "size=75, ok_up_to=62, ok_up_to_line=16, diff=13"),
        (SOUND + MULTI + TORN, "size=90, ok_up_to=62, ok_up_to_line=19, diff=28"),
    ],
)
def test_fix_cuts_a_torn_tail_and_keeps_it(lab, content, figures):
    path = write(lab, content)
    assert figures in agree(lab, path).expect(1).out

    for answer in "n\n", "":
        refused = lab.run("aof", "check", path, "--fix", stdin=answer).expect(1)
        assert "Continue? [y/N]" in refused.text
        assert path.read_bytes() == content

    theirs = redis_check(path, "--fix", answer="y\n")
    for number, flags, answer in (1, [], "y\n"), (2, ["--yes"], ""):
        path.write_bytes(content)
        ours = lab.run("aof", "check", path, "--fix", *flags, stdin=answer)
        assert (ours.code, verdict(ours.out)) == theirs
        assert path.read_bytes() == SOUND
        assert path.with_name(f"{path.name}.cut-{number}").read_bytes() == content[len(SOUND) :]
    agree(lab, path).expect(0)


def test_odd_files_get_the_same_verdict(lab):
    tails = [EXEC, MULTI, MULTI + MULTI + EXEC, b"PING\r\n", b"\0" * 9, b"*0\r\n", b"*-1\r\n"]
    tails += [b"*1\r\n$-1\r\n", b"* +1\r\n$\r\n\r\n", b"#torn", b"#" + b"x" * 1100 + b"\r\n"]
    tails += [encode("SET", "k", "x" * 600_000), encode("MULTIPLY"), encode("MULTI\0x")]
    for content in [b"", b"REDIS", *(SOUND + tail for tail in tails)]:
        agree(lab, write(lab, content))


def test_cuts_and_damage_anywhere_get_the_same_verdict(lab, seed):
    whole = b"#TS:1\r\n" + MULTI + encode("SET", "k", "a\r\nb") + EXEC + encode("DEL", "k")
    chance = random.Random(seed)
    for at in range(len(whole)):
        agree(lab, write(lab, whole[:at]))
        other = bytes([chance.choice(b"*$#\r\n019-x\0")])
        agree(lab, write(lab, whole[:at] + other + whole[at + 1 :]))


def test_a_length_that_lies_is_a_finding(lab):
    path = write(lab, SOUND + b"*1\r\n$9223372036854775807\r\nabc")
    report = lab.run("aof", "check", path, "--json").expect(1).json
    assert not report["valid"]
    assert report["files"][0]["ok_up_to"] == len(SOUND)


@pytest.mark.parametrize("preamble", ["yes", "no"])
def test_a_servers_own_aof_by_manifest_and_by_folder(lab, preamble):
    folder = servers_own(lab, aof_use_rdb_preamble=preamble, aof_timestamp_enabled="yes")
    for given in folder / MANIFEST, folder, folder.parent:
        assert "All AOF files" in agree(lab, folder / MANIFEST, given).expect(0).out

    append(last_incr(folder), MULTI + encode("INCR", "n") + TORN)
    agree(lab, folder / MANIFEST, folder).expect(1)
    lab.run("aof", "check", folder, "--fix", "--yes").expect(0)
    assert load(lab, folder).call("GET", "n") == b"2"


def test_a_single_file_with_an_rdb_preamble(lab):
    [base] = servers_own(lab).glob("*.base.rdb")
    rdb = base.read_bytes()
    agree(lab, write(lab, rdb + SOUND)).expect(0)
    assert f"ok_up_to={len(rdb + SOUND)}," in agree(lab, write(lab, rdb + SOUND + TORN)).out
    # Inside some values redis-check-aof exits before it prints its verdict.
    for size in range(20, len(rdb), 20):
        path = write(lab, rdb[:size])
        assert lab.run("aof", "check", path).code == redis_check(path)[0] == 1
    for broken in rdb[:-4], rdb.replace(b"list", b"lost") + SOUND:
        path = write(lab, broken)
        assert "is not sane" in agree(lab, path).expect(1).out
        lab.run("aof", "check", path, "--fix", "--yes").expect(1)
        assert path.read_bytes() == broken


def test_only_the_last_file_is_ever_cut(lab):
    folder = handmade(lab, (b"", ""), (SOUND + TORN, ""), (SOUND, ""))
    ours = lab.run("aof", "check", folder, "--fix", "--yes").expect(1)
    assert (ours.code, verdict(ours.out)) == redis_check(folder / MANIFEST, "--fix", answer="y\n")
    assert (folder / "2.incr.aof").read_bytes() == SOUND + TORN


def test_missing_files_and_bad_manifests_are_findings(lab):
    folder = handmade(lab, (SOUND, ""), (SOUND, ""))
    (folder / "2.incr.aof").unlink()
    assert "2.incr.aof" in agree(lab, folder / MANIFEST).expect(1).out
    append(folder / MANIFEST, b"file x seq 1 type i\n")
    assert "line 3" in agree(lab, folder / MANIFEST).expect(1).out
    assert lab.run("aof", "check", lab.path("absent")).code == redis_check(lab.path("absent"))[0]


def test_a_fix_takes_back_the_endoffset(lab):
    folder = handmade(lab, (SOUND + TORN, "startoffset 100 endoffset 175"))
    lab.run("aof", "check", folder, "--fix", "--yes").expect(0)
    [info] = lab.run("aof", "info", folder, "--json").expect(0).json["aofs"]
    assert (info["offset"], info["evidence"]) == (162, "startoffset+size")
    assert load(lab, folder).call("GET", "TODAY") == b"2013-4-26"


def test_info_lists_files_offsets_and_sizes(lab):
    folder = handmade(lab, (SOUND, "startoffset 224 endoffset 532"), (TORN, "startoffset 532"))
    rows = [line.split() for line in lab.run("aof", "info", folder).expect(0).out.splitlines()]
    assert ["1.incr.aof", "incr", "62", "224", "532"] in rows
    assert ["2.incr.aof", "incr", "13", "532", "-"] in rows


def test_freshest_prefers_offsets_to_times(lab):
    closed = handmade(lab, (SOUND * 9, "startoffset 0 endoffset 500"))
    crashed = handmade(lab, (SOUND, "startoffset 0 endoffset 450"), (SOUND, "startoffset 450"))
    old, new = write(lab, SOUND * 20), write(lab, SOUND)
    os.utime(old, (1000, 1000))

    ranked = lab.run("aof", "freshest", closed, crashed).expect(0)
    assert [line.split() for line in ranked.out.splitlines()] == [
        [str(crashed), "offset", "512", "by", "startoffset+size"],
        [str(closed), "offset", "500", "by", "endoffset"],
    ]
    assert not ranked.err
    for paths in [new, old], [closed, new, old]:
        ranked = lab.run("aof", "freshest", *reversed(paths)).expect(0)
        assert [line.split()[0] for line in ranked.out.splitlines()] == list(map(str, paths))
        assert "by mtime" in ranked.out and "cannot be compared" in ranked.err


def test_freshest_knows_our_exact_offsets_and_histories(lab):
    source = lab.source(repl_ping_slave_period=3600)
    stopped, _ = following(lab, source)
    stopped.stop()
    stopped_at = source.offset()
    killed, _ = following(lab, source)
    killed.kill()
    report = lab.run("aof", "freshest", stopped.dir, killed.dir, "--json").expect(0).json
    assert [(each["offset"], each["evidence"]) for each in report["aofs"]] == [
        (source.offset(), "ledger"),
        (stopped_at, "endoffset"),
    ]
    assert not report["warnings"]

    stranger, _ = following(lab, lab.source())
    assert "histories differ" in lab.run("aof", "freshest", killed.dir, stranger.dir).expect(0).err


@pytest.mark.parametrize("harm", ["torn", "cut"])
def test_our_folder_is_fixed_only_when_idle_and_then_resumes(lab, source, harm):
    proxy, folder = following(lab, source)
    assert "in use" in lab.run("aof", "check", folder, "--fix", "--yes").expect(3).err
    proxy.stop()
    agree(lab, folder / MANIFEST, proxy.dir).expect(0)

    incr = last_incr(folder)
    incr.write_bytes(incr.read_bytes() + TORN if harm == "torn" else incr.read_bytes()[:-3])
    agree(lab, folder / MANIFEST, proxy.dir).expect(1)
    assert not lab.run("aof", "check", proxy.dir, "--fix", "--yes").expect(0).err
    assert ("endoffset" in (folder / MANIFEST).read_text()) == (harm == "torn")

    source.call("INCR", "n")
    proxy.start()
    proxy.wait_in_sync()
    proxy.stop()
    assert source.full_syncs() == 1
    assert_same(source, load(lab, folder))
    assert len(list(folder.glob("*.cut-1"))) == 1


def test_damage_inside_a_value_of_ours_is_warned_of(lab, source):
    proxy, folder = following(lab, source)
    proxy.stop()
    incr = last_incr(folder)
    incr.write_bytes(incr.read_bytes().replace(b"needle", b"noodle"))
    assert "checksum" in agree(lab, folder / MANIFEST).expect(0).err
