"""`switch`, the fence and the way back, as an operator uses them."""

import threading

import pytest
import redis
from harness import ReplyError, assert_in_sync, assert_same, wait_until
from harness.compare import assert_no_bookkeeping

FAR = 4102444800123


@pytest.fixture(autouse=True)
def needs_acls(lab):
    for side in ("source", "target"):
        lab.needs(side, 6, 2)


def servers_of(side):
    return getattr(side, "nodes", None) or getattr(side, "servers", None) or [side]


def acl_of(server):
    return [line.decode() for line in server.call("ACL", "LIST")]


def assert_fenced(server):
    client = server.client()
    for command in ("SET k v", "DEL k", "FLUSHALL", "PUBLISH news x", "BLPOP q 1"):
        with pytest.raises(redis.ResponseError, match="(?i)no permissions"):
            client.execute_command(*command.split())
    with pytest.raises(redis.ResponseError, match="(?i)can't run|no permissions|ACL"):
        client.eval("return redis.call('SET', 'k', 'v')", 0)


def test_there_and_back_with_no_copy(lab, source, target, load):
    rights = acl_of(source), acl_of(target)
    load(source).fill()
    sidecar = lab.synced(source, target)
    assert sidecar.switch()["fenced"]
    assert_fenced(source)
    status = sidecar.status()
    assert (status["direction"], status["source"]) == ("reverse", target.address)
    assert status["idle_side"]["fence"] == "up"

    load(target).run(500)
    assert_in_sync(sidecar, target, source)
    sidecar.run("verify").expect(0)
    sidecar.switch("--back")
    assert acl_of(source) == rights[0] and sidecar.status()["direction"] == "forward"
    assert_fenced(target)
    load(source).run(500)
    assert_in_sync(sidecar, source, target)
    assert sidecar.shard()["full_syncs"] == 0 and source.full_syncs() == 1

    sidecar.switch()
    sidecar.run("finish", "--yes").expect(0)
    assert sidecar.wait_exit() == 0 and sidecar.run("status", "--json").json["state"] == "done"
    assert_fenced(source)
    assert_same(target, source)
    for side in (source, target):
        assert_no_bookkeeping(side)
    assert lab.run("unfence", source, "--json").expect(0).json["unfenced"] == 1
    assert "no fence" in lab.run("unfence", source).expect(0).out
    assert (acl_of(source), acl_of(target)) == rights
    assert [each.name for each in sidecar.dir.glob("shard-*")] == []
    sidecar.start()
    sidecar.wait_refusal("finished")


@pytest.mark.parametrize(
    "old, new",
    [
        ("cluster", "cluster"),
        ("server", "cluster"),
        ("cluster", "sentinel"),
        ("sentinel", "server"),
    ],
)
def test_any_pairing(lab, old, new):
    def make(side, kind, shards):
        if kind == "cluster":
            return lab.cluster(side, shards, replicas=1 if side == "source" else 0)
        return lab.sentinel_group(side).set_down_after() if kind == "sentinel" else lab.server(side)

    source, target = make("source", old, 2), make("target", new, 3)
    rights = [acl_of(each) for each in servers_of(source)]

    def write(side, name):
        for n in range(60):
            side.call("RPUSH", f"list:{n}", name)
            side.call("PEXPIREAT", f"list:{n}", FAR + n)

    write(source, "first")
    sidecar = lab.synced(source, target)
    sidecar.switch()
    assert all("keyferry-unfenced-default" in " ".join(acl_of(each)) for each in servers_of(source))
    write(target, "second")
    assert_in_sync(sidecar, target, source)
    sidecar.switch("--back")
    write(source, "third")
    assert_in_sync(sidecar, source, target)
    assert target.call("LRANGE", "list:7", 0, -1) == [b"first", b"second", b"third"]
    assert [acl_of(each) for each in servers_of(source)] == rights
    assert "checked the keys" not in sidecar.log()


def test_each_user_gets_exactly_its_earlier_rights(lab, source, target):
    users = [
        "app on >secret ~app:* &news:* -@all +@read +@write +eval -flushdb +publish",
        "off off +@all",
    ]
    if min(source.version, target.version) >= (7, 0):
        users.append("split on >secret -@all +get ~r:* (~w:* +set) (~k +@all -del)")
    for server in (source, target):
        for user in users:
            words = user.replace(" (", "|(").split("|")
            rules = words[0].replace("&", "resetchannels &").split()
            server.call("ACL", "SETUSER", *rules, *words[1:])
    rights = acl_of(source)
    source.call("SET", "app:k", "v")
    sidecar = lab.synced(source, target)
    sidecar.switch()
    app = source.client(username="app", password="secret")
    assert app.get("app:k") == b"v"
    with pytest.raises(redis.ResponseError):
        app.set("app:k", "w")
    if len(users) > 2:
        with pytest.raises(redis.ResponseError):
            source.client(username="split", password="secret").set("w:1", "v")
    sidecar.switch("--back")
    assert acl_of(source) == rights


def test_waiting_clients_are_closed_and_those_that_stay_are_named(lab, source, target):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    subscriber, worker, ended = source.connect(), source.connect(), []
    subscriber.call("SUBSCRIBE", "news")

    def work():
        with pytest.raises(redis.ConnectionError):
            worker.call("BLPOP", "jobs", 0)
        ended.append(True)

    threading.Thread(target=work, daemon=True).start()
    wait_until(lambda: source.info("clients")["blocked_clients"], "the worker to block")
    assert sidecar.switch()["clients_closed"] >= 2
    wait_until(lambda: ended, "the worker to be closed")
    with pytest.raises(redis.ConnectionError):
        subscriber.read()
    target.call("RPUSH", "jobs", "job")
    assert_in_sync(sidecar, target, source)
    straggler = source.client(client_name="straggler")
    straggler.ping()
    sidecar.wait_status(
        lambda s: "straggler" in " ".join(s["idle_side"]["first_clients"]), "its name"
    )


def test_only_the_new_side_expires_a_key_that_was_copied_before(lab, source, target):
    deadline = source.now_ms() + 4000
    source.call("SET", "session", "v", "PXAT", deadline)
    sidecar = lab.synced(source, target)
    sidecar.switch()
    target.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    # A machine that is very busy may come too late, and has the key repaired.
    wait_until(
        lambda: source.call("PTTL", "session") > 10**9 or sidecar.shard()["keys_repaired"],
        "a hold",
    )


@pytest.mark.parametrize(
    "flags, name, db",
    [
        (["--key-prefix", "p:"], "p:k", 3),
        (["--db-map", "3:0"], "k", 0),
        (["--expiry", "hold"], "k", 3),
    ],
    ids=str,
)
def test_names_and_databases_are_turned_round(lab, source, target, flags, name, db):
    source.call("SET", "k", 1, "PXAT", FAR, db=3)
    sidecar = lab.synced(source, target, *flags)
    sidecar.switch()
    target.call("INCR", name, db=db)
    target.call("RPUSH", name + "list", "x", db=db)
    if "--key-prefix" in flags:
        target.call("SET", "others", "v", db=db)
    sidecar.wait_in_sync()
    sidecar.run("verify").expect(0)
    assert (source.key_counts().get(3), source.call("GET", "k", db=3)) == (2, b"2")
    sidecar.switch("--back", "--force")
    assert 0 < source.call("PTTL", "k", db=3) < FAR
    source.call("INCR", "k", db=3)
    sidecar.wait_in_sync()
    assert target.call("GET", name, db=db) == b"3"


def test_what_cannot_be_turned_round_is_said_first(lab, source, target):
    source.write("SET a 1")
    source.write("SET b 1", db=1)
    sidecar = lab.synced(source, target, "--db-map", "1:0")
    assert "databases 1 and 0 are merged" in sidecar.run("switch", "--yes").expect(3).text
    source.write("SET a 2")
    sidecar.switch("--one-way")
    assert sidecar.wait_exit() == 0 and target.call("GET", "a") == b"2"
    assert_fenced(source)
    assert not any("holder" in line for line in acl_of(source))


def test_a_hurried_operator(lab, source, target):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    assert "serving already" in sidecar.run("switch", "--back", "--yes").expect(3).text
    assert "no switch" in sidecar.run("finish", "--yes").expect(3).text
    sidecar.run("switch").expect(2)
    sidecar.switch()
    assert "serving already" in sidecar.run("switch", "--yes").expect(3).text
    assert "has been switched" in sidecar.run("cutover", "--yes").expect(3).text
    assert "would fence it again" in lab.run("unfence", source).expect(3).text
    sidecar.stop()
    lab.migrate(target, source, dir=sidecar.dir).wait_refusal("in that order")
    target.call("INCR", "while-stopped")
    sidecar.start()
    assert_in_sync(sidecar, target, source)

    # The old side is put back in use by hand, and then keyferry is started by habit.
    sidecar.stop()
    lab.run("unfence", source).expect(0)
    source.call("SET", "k", "newer")
    target.call("SET", "k", "older")
    sidecar.start()
    sidecar.wait_error("lifted the fence")
    assert source.call("GETSET", "k", "newest") == b"newer"


def test_a_hook_that_fails_is_run_again(lab, source, target):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    moved = lab.path("moved")
    assert "made all the same" in sidecar.run("switch", "--yes", "--hook", "exit 7").expect(3).text
    assert sidecar.status()["idle_side"]["clients_unmoved"]
    assert_fenced(source)
    sidecar.switch("--hook", f'echo "$KEYFERRY_SOURCE $KEYFERRY_TARGET" > {moved}')
    assert moved.read_text().split() == [source.address, target.address]
    assert not sidecar.status()["idle_side"]["clients_unmoved"]


def test_the_fence_is_put_up_again_after_a_restart(lab, source, target):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    sidecar.switch()
    target.call("SET", "later", "v")
    sidecar.wait_in_sync()
    source.call("SAVE")
    with sidecar.frozen():
        source.restart()
        source.call("SET", "stray", "v")
    sidecar.wait_error('"stray" in db 0')
    assert_fenced(source)
    sidecar.run("verify", "--repair")
    assert_in_sync(sidecar, target, source)


@pytest.mark.parametrize("fence", ["auto", "none"])
def test_a_stray_write_is_an_error_with_its_key(lab, source, target, fence):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    sidecar.switch("--fence", fence)
    target.call("EVAL", "redis.call('INCR', 'ours')", 0)
    assert_in_sync(sidecar, target, source)
    with sidecar.frozen():
        source.write("ACL SETUSER default +@all", "SET stray v")
    assert "ours" not in sidecar.wait_error('"stray" in db 0')
    assert source.call("GET", "stray") == b"v"
    assert "may hold writes" in sidecar.run("switch", "--back", "--yes").expect(3).text
    sidecar.run("verify", "--repair")
    assert_in_sync(sidecar, target, source)


def test_where_no_fence_is_possible(lab, target):
    source = lab.source(rename_command='ACL ""')
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    assert "--fence none" in sidecar.run("switch", "--yes").expect(3).text
    assert not sidecar.switch("--fence", "none")["fenced"]
    target.call("SET", "k", "w")
    assert_in_sync(sidecar, target, source)


def test_sentinel_fails_the_fenced_side_over(lab, target):
    source = lab.sentinel_group("source", sentinels=2).set_down_after()
    source.master.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    sidecar.switch()
    greetings = source.master.connect()
    greetings.call("SUBSCRIBE", "__sentinel__:hello")
    assert greetings.read()[0] == b"message"
    source.failover()
    assert_fenced(source.master)
    target.call("SET", "k", "w")
    assert_in_sync(sidecar, target, source)


def test_a_sentinel_that_would_take_a_pause_for_death_refuses_the_switch(lab, target):
    source = lab.sentinel_group("source").set_down_after(4999)
    sidecar = lab.synced(source, target)
    refusal = sidecar.run("switch", "--yes").expect(3)
    assert "SENTINEL SET main down-after-milliseconds 5000" in refusal.text
    source.set_down_after(5000)
    sidecar.switch()


def test_a_sentinel_that_the_address_leaves_out_is_a_warning(lab, source):
    target = lab.sentinel_group("target", replicas=0).master
    wait_until(lambda: target.call("PUBSUB", "NUMSUB", "__sentinel__:hello")[1], "Sentinel")
    sidecar = lab.synced(source, target)
    assert "a failover would go unseen" in sidecar.run("switch", "--dry-run").expect(0).text


def test_no_switch_to_a_master_that_sentinel_is_replacing(lab, source):
    target = lab.sentinel_group("target").set_down_after(600000)
    target.sentinels[0].call("SENTINEL", "SET", target.name, "failover-timeout", 600000)
    old, successor = target.servers
    sidecar = lab.synced(source, target)
    # The failover stays half done for as long as the successor refuses to be promoted.
    successor.call("ACL", "SETUSER", "default", "-slaveof", "-replicaof")
    wait_until(target.start_failover, "Sentinel to start a failover")
    refusal = sidecar.run("switch", "--yes", "--timeout", "5s").expect(3)
    assert f"is failing {old.host_port} over" in refusal.text
    source.call("SET", "k", "still serving")
    assert_in_sync(sidecar, source, target)


def test_a_flush_and_a_new_copy_reach_keys_that_the_way_back_never_wrote(lab, source):
    target = lab.target(repl_backlog_size="16kb")
    source.write("SET a 1", "SET b 1", "SET c 1")
    source.write("SET d 1", db=1)
    sidecar = lab.synced(source, target)
    sidecar.switch()
    target.call("FLUSHDB", db=1)
    assert_in_sync(sidecar, target, source)
    sidecar.stop()
    target.write("DEL a")
    target.pipeline([["SET", "filler", "x" * 10000]] * 200)
    sidecar.start()
    assert_in_sync(sidecar, target, source)
    assert sidecar.shard()["full_syncs"] == 1


def test_what_the_old_side_cannot_hold_stops_only_the_way_back(lab, target):
    source = lab.source(databases=2)
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    sidecar.switch()
    target.call("SET", "k", "v", db=9)
    sidecar.wait_refusal("way back has stopped", "goes on serving")
    assert target.call("SET", "k", "w") == b"OK"


def test_several_sidecars_switch_as_one(lab, source, target):
    rights = acl_of(source)
    source.pipeline(["SET", n, 0] for n in range(200))
    first, second = (
        lab.synced(source, target, "--slots", each) for each in ("0-8000", "8001-16383")
    )
    assert "8001-16383" in first.run("switch", "--yes").expect(3).text
    for flags, serving, idle in ([[], target, source], [["--back"], source, target]):
        first.switch("--dir", second.dir, *flags)
        serving.pipeline(["INCR", n] for n in range(200))
        assert_fenced(idle)
        second.wait_in_sync()
        assert_in_sync(first, serving, idle)
    assert acl_of(source) == rights


def test_a_dry_run_tells_what_the_applications_would_miss(lab, source):
    cluster = lab.cluster("target", notify_keyspace_events="Ex")
    source.write("ACL SETUSER shop on >secret ~* +@all", "SET a 1")
    rights = acl_of(source)
    notes = lab.run("check", source, cluster, "--json").expect(0).json["findings"]
    assert {"switch-users", "switch-settings", "switch-slots"} <= {each["topic"] for each in notes}
    sidecar = lab.synced(source, cluster)
    source.write("RENAME a b")
    source.transaction(["INCR", "stock"], ["RPUSH", "orders", 1])
    sidecar.wait_in_sync()
    cluster.call("SET", "early", "v")
    found = sidecar.run("switch", "--dry-run", "--json").expect(1).json
    text = " ".join(each["message"] for each in found["findings"])
    for words in [
        'lacks the user "shop"',
        "rename across slots",
        '"stock" and "orders"',
        "notify-keyspace-events",
        "already writing",
    ]:
        assert words in text
    assert "--force" in sidecar.run("switch", "--yes").expect(3).text
    assert acl_of(source) == rights and found["took_ms"] > 0

    cure = next(each["cure"] for each in found["findings"] if each["topic"] == "switch-users")
    for node in cluster.nodes:
        node.call(*cure[cure.index("ACL SETUSER") :].split())
    assert cluster.nodes[0].client(username="shop", password="secret").ping()
    assert "shop" not in sidecar.run("switch", "--dry-run").expect(1).out
    sidecar.switch("--force")
    with pytest.raises(ReplyError):
        source.call("SET", "k", "v")
