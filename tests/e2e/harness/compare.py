"""Compares two deployments by asking the servers alone. It shares no code with keyferry."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Callable, Mapping, NamedTuple, Optional

from . import contents
from .server import Deployment, Server
from .sidecar import Sidecar
from .waiting import wait_until

BOOKKEEPING = b"keyferry"
BOOKKEEPING_KEY = b"__keyferry__"
DIFFERENCES_SHOWN = 12

Keep = Callable[[int, bytes], bool]


class KeyState(NamedTuple):
    type: str
    value: Any
    deadline: int
    beyond_value: Any


@dataclass
class Holdings:
    keys: dict[tuple[int, bytes], KeyState] = field(default_factory=dict)
    counts: Counter[int] = field(default_factory=Counter)  # DBSIZE, less the keys left out.
    libraries: list[dict[bytes, bytes]] = field(default_factory=list)


def _read_keys(server: Server, db: int, keys: list[bytes], by_digest: bool) -> list[KeyState]:
    kinds = contents.types(server, db, keys)
    if by_digest:
        # The digest of an array visits every index, used or not.
        slow = {key for key, kind in zip(keys, kinds) if kind == "array"}
        digests = iter(contents.digests(server, db, [key for key in keys if key not in slow]))
        values = [contents.read_value(server, k, db) if k in slow else next(digests) for k in keys]
    else:
        values = contents.values(server, db, keys, kinds)
    beyond = [contents.beyond_value(server, db, key, kind) for key, kind in zip(keys, kinds)]
    return list(map(KeyState, kinds, values, contents.deadlines(server, db, keys), beyond))


def _read(where: Deployment, by_digest: bool, keep: Keep, db_map: Mapping[int, int]) -> Holdings:
    holdings = Holdings()
    for server in where.masters():
        for db, count in server.key_counts().items():
            listed = server.keys(db)
            keys = [key for key in listed if keep(db, key)]
            mapped = db_map.get(db, db)
            holdings.counts[mapped] += count - (len(listed) - len(keys))
            states = _read_keys(server, db, keys, by_digest)
            holdings.keys.update(((mapped, key), state) for key, state in zip(keys, states))
        libraries = server.libraries().items()
        holdings.libraries.append({n: code for n, code in libraries if BOOKKEEPING not in n})
    return holdings


def _compare_key(ours: Optional[KeyState], theirs: Optional[KeyState], tolerance: int) -> str:
    if ours is None or theirs is None:
        return f"extra: {theirs!r:.200}" if ours is None else f"missing: {ours!r:.200}"
    drift = abs(ours.deadline - theirs.deadline)
    if drift > (tolerance if min(ours.deadline, theirs.deadline) > 0 else 0):
        return f"deadline: {ours.deadline} on the source, {theirs.deadline} on the target"
    for part in ("type", "value", "beyond_value"):
        left, right = getattr(ours, part), getattr(theirs, part)
        if left != right:
            return f"{part}: {left!r:.300} on the source, {right!r:.300} on the target"
    return ""


def differences(
    source: Deployment,
    target: Deployment,
    keep: Keep = lambda db, key: True,
    ignore: Keep = lambda db, key: False,
    db_map: Optional[Mapping[int, int]] = None,
    ttl_tolerance: int = 0,
    by_digest: Optional[bool] = None,
) -> list[str]:
    """One line for each way in which `target` is not a copy of `source`. Both must be quiet.

    `keep` chooses the source's keys that should have been copied, and `ignore` the target's that
    are someone else's. Each is called with the database and the key.
    """
    if by_digest is None:  # Digests of the same data differ between releases.
        alike = source.masters()[0].flavour == target.masters()[0].flavour
        by_digest = alike and (5, 0) <= source.version[:2] == target.version[:2]

    def counts_on_target(db: int, key: bytes) -> bool:
        # From 7.0 keyferry has no need of keys of its own.
        return not ignore(db, key) and not (target.version < (7, 0) and BOOKKEEPING_KEY in key)

    ours = _read(source, by_digest, keep, db_map or {})
    theirs = _read(target, by_digest, counts_on_target, {})
    found = [
        f"db {db}: DBSIZE: {ours.counts[db]} on the source, {theirs.counts[db]} on the target"
        for db in sorted(ours.counts.keys() | theirs.counts.keys())
        if ours.counts[db] != theirs.counts[db]
    ]
    for name in sorted(ours.keys.keys() | theirs.keys.keys()):
        if problem := _compare_key(ours.keys.get(name), theirs.keys.get(name), ttl_tolerance):
            found.append(f"db {name[0]}: {name[1]!r}: {problem}")
    wanted = {name: code for each in ours.libraries for name, code in each.items()}
    found += [f"functions: {each}, not {wanted}" for each in theirs.libraries if each != wanted]
    return found


def assert_same(source: Deployment, target: Deployment, **options: Any) -> None:
    """Takes the options of `differences`. Two empty servers prove nothing, so they fail."""
    assert any(master.key_counts() for master in source.masters()), "the source is empty"
    if found := differences(source, target, **options):
        options["by_digest"] = False  # Values say more than digests do.
        shown = differences(source, target, **options) or found
        raise AssertionError(f"{len(found)} differences:\n" + "\n".join(shown[:DIFFERENCES_SHOWN]))


def assert_in_sync(
    sidecar: Sidecar, source: Deployment, target: Deployment, **options: Any
) -> None:
    """Holds keyferry to its word: once it says in-sync, the sides must be equal at once."""
    sidecar.wait_in_sync()
    assert_same(source, target, **options)


def assert_no_bookkeeping(target: Deployment) -> None:
    for server in target.masters():
        names = [key for db in server.key_counts() for key in server.keys(db)]
        left = [name for name in [*names, *server.libraries()] if BOOKKEEPING in name]
        assert not left, f"{server.name} still holds {left}"


def outlast_short_ttls(source: Deployment, within_ms: int = 60000) -> None:
    """Waits until the source has deleted every key and hash field that was about to expire.

    A comparison takes time, so it is only meaningful once nothing expires during it.
    """

    def settled(server: Server, db: int) -> bool:
        keys = server.keys(db)
        times = contents.deadlines(server, db, keys)
        for key, kind in zip(keys, contents.types(server, db, keys)):
            if kind == "hash":
                times += (contents.beyond_value(server, db, key, kind) or {}).values()
        horizon = server.now_ms() + within_ms
        if any(0 <= time < horizon or time == contents.NO_KEY for time in times):
            return False
        # KEYS hides expired keys without deleting them; RANDOMKEY deletes those that it meets.
        server.pipeline([["RANDOMKEY"]] * 200, db)
        return bool(server.call("DBSIZE", db=db) == len(keys))

    for master in source.masters():
        for db in master.key_counts():
            wait_until(lambda: settled(master, db), "short TTLs to run out", interval=0.1)
