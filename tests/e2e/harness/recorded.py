"""A source that plays what a real server once sent, at the pace and by the clock of that day."""

import json
import re
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, Optional

from .client import encode
from .relay import Listener, in_background

RECORDINGS = Path(__file__).resolve().parents[2] / "fixtures" / "replication"
LEAD_IN_MS = 700  # From the first connection to the first write, for the handshake.
EOF_MARK_BYTES = 40
CRC64_POLYNOMIAL = 0x95AC9329AC4BC9B5


class Recording:
    def __init__(self, name: str) -> None:
        facts = json.loads((RECORDINGS / f"{name}.json").read_text())
        self.data = (RECORDINGS / f"{name}.bin").read_bytes()
        self.product, self.version = facts["server"].split()
        self.command = name.rsplit("-", 1)[1].upper()
        self.clock: list[dict[str, Any]] = facts["clock"]
        self.keys: list[dict[str, Any]] = facts["keys"]
        self.stream_start = self._find_stream_start()
        # From 4.0 the snapshot names its history. Before, PSYNC's answer gives the run id.
        found = re.search(rb"(?:FULLRESYNC |repl-id\()([0-9a-f]{40})", self.data)
        self.id = found[1].decode() if found else "0" * 40

    @staticmethod
    def names() -> list[str]:
        return sorted(path.stem for path in RECORDINGS.glob("*.bin"))

    def _find_stream_start(self) -> int:
        start = self.data.index(b"$")
        body = self.data.index(b"\r\n", start) + 2
        header = self.data[start + 1 : body - 2]
        if header.startswith(b"EOF:"):
            return self.data.index(header[4:], body) + EOF_MARK_BYTES
        return body + int(header)

    def bytes_at(self, source_ms: float) -> int:
        """How much of the file the source had written by then."""
        written = (tick["file_bytes"] for tick in self.clock if tick["source_ms"] <= source_ms)
        return max(written, default=self.stream_start)

    def offset_at(self, source_ms: float) -> Optional[int]:
        last = self.clock[-1]
        if last["offset"] is None:
            return None
        return int(last["offset"] - last["file_bytes"] + self.bytes_at(source_ms))

    def find(self, db: int, key: bytes) -> Optional[dict[str, Any]]:
        """The key as it was at the end."""
        wanted = (db, key.decode("latin-1"))
        return next((each for each in self.keys if (each["db"], each["key"]) == wanted), None)


def _read_command(file: BinaryIO) -> Optional[list[bytes]]:
    line = file.readline()
    if not line.startswith(b"*"):
        return line.split() if line else None
    return [file.read(int(file.readline()[1:]) + 2)[:-2] for _ in range(int(line[1:]))]


def _reply(value: Any) -> bytes:
    """A str is a whole status or error line."""
    if isinstance(value, str):
        return value.encode() + b"\r\n"
    if isinstance(value, int):
        return b":%d\r\n" % value
    if isinstance(value, bytes):
        return b"$%d\r\n%b\r\n" % (len(value), value)
    return b"*%d\r\n%b" % (len(value), b"".join(map(_reply, value)))


def _dump_string(value: bytes) -> bytes:
    """In RDB 6, which every server from 2.6 on reads."""
    assert len(value) < 2**14
    payload = b"\0" + (0x4000 | len(value)).to_bytes(2, "big") + value + b"\x06\0"
    crc = 0
    for byte in payload:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (CRC64_POLYNOMIAL if crc & 1 else 0)
    return payload + crc.to_bytes(8, "little")


def _about_key(name: bytes, key: Optional[dict[str, Any]], now_ms: int) -> Any:
    """Answers from the key's last state.

    That is right for the keys that a replica has reason to ask about: in these recordings, those
    given a TTL or written by a script do not change afterwards.
    """
    if key is None:
        return {b"EXISTS": 0, b"TYPE": "+none", b"STRLEN": 0, b"DUMP": "$-1"}.get(name, -2)
    if name in (b"EXISTS", b"TYPE"):
        return 1 if name == b"EXISTS" else f"+{key['type']}"
    if name in (b"PTTL", b"PEXPIRETIME"):
        dated = key["deadline_ms"] >= 0
        return key["deadline_ms"] - (now_ms if dated and name == b"PTTL" else 0)
    if key["type"] != "string":
        return "-ERR the recorded source can only give the value of a string"
    value = key["value"].encode("latin-1")
    return len(value) if name == b"STRLEN" else _dump_string(value)


class RecordedSource(Listener):
    """The stream arrives `late` seconds after it was written, as if it had waited in a buffer."""

    def __init__(self, name: str, late: float = 0) -> None:
        self.recording = Recording(name)
        self.late = late
        self.acks: list[int] = []
        self.played = threading.Event()  # Every byte has been sent.
        self._started: Optional[float] = None
        self._replicas = 0
        self._published: deque[tuple[float, bytes]] = deque()
        super().__init__(self._converse)

    def now_ms(self) -> float:
        if self._started is None:
            self._started = time.monotonic()
        elapsed_ms = (time.monotonic() - self._started) * 1000
        return float(self.recording.clock[0]["source_ms"] - LEAD_IN_MS + elapsed_ms)

    def _converse(self, connection: socket.socket) -> None:
        db, replica = 0, False
        queued: Optional[list[list[bytes]]] = None
        with connection.makefile("rb") as file:
            while (words := _read_command(file)) is not None:
                name = words[0].upper().decode() if words else ""
                if replica or not words:
                    if name == "REPLCONF" and words[1].upper() == b"ACK":
                        self.acks.append(int(words[2]))
                    continue
                if name == self.recording.command:
                    replica = True
                    in_background(self._play, connection)
                    continue
                if name == "MULTI":
                    queued, answer = [], _reply("+OK")
                elif queued is not None and name != "EXEC":
                    queued.append(words)
                    answer = _reply("+QUEUED")
                else:
                    now, answers = self.now_ms(), []
                    for each in [words] if queued is None else queued:
                        db = int(each[1]) if each[0].upper() == b"SELECT" else db
                        answers.append(self._answer(each, db, now))
                    queued, answer = None, _reply(answers[0] if queued is None else answers)
                connection.sendall(answer)

    def _answer(self, words: list[bytes], db: int, now: float) -> Any:
        name = words[0].upper()
        offset = self.recording.offset_at(now)
        if name == b"PING":
            return "+PONG"
        if name in (b"REPLCONF", b"SELECT", b"CLIENT"):
            return "+OK"
        if name == b"INFO":
            return self._info(now)
        if name == b"TIME":
            return [b"%d" % part for part in divmod(int(now * 1000), 1000000)]
        if name == b"PUBLISH" and offset is None:
            # It enters the stream, which is the only way to find one's place in that of 2.6.
            if self._replicas:
                self._published.append((now, encode(*words)))
            return 0
        if name == b"ROLE" and offset is not None:
            return [b"master", offset, []]
        if name in (b"PTTL", b"PEXPIRETIME", b"EXISTS", b"TYPE", b"STRLEN", b"DUMP"):
            return _about_key(name, self.recording.find(db, words[1]), int(now))
        return f"-ERR unknown command '{words[0].decode('latin-1')}'"

    def _info(self, now: float) -> bytes:
        recording = self.recording
        valkey = recording.product == "valkey"
        lines = ["# Server", f"redis_version:{'7.2.4' if valkey else recording.version}"]
        lines += ["server_name:valkey", f"valkey_version:{recording.version}"] if valkey else []
        lines += ["redis_mode:standalone", f"run_id:{recording.id}", "# Persistence", "loading:0"]
        lines += ["# Replication", "role:master", f"connected_slaves:{self._replicas}"]
        if (offset := recording.offset_at(now)) is not None:
            lines += [f"master_repl_offset:{offset}", "repl_backlog_active:1"]
        lines += [f"master_replid:{recording.id}"] if b"repl-id" in recording.data else []
        lines.append("# Keyspace")
        dbs = [key["db"] for key in recording.keys]
        lines += [f"db{db}:keys={dbs.count(db)},expires=0" for db in sorted(set(dbs))]
        return "".join(line + "\r\n" for line in lines).encode()

    def _play(self, connection: socket.socket) -> None:
        self._replicas += 1
        data, sent = self.recording.data, 0
        with suppress(OSError):
            while not self.closed:
                until, message = self.now_ms() - self.late * 1000, b""
                if self._published and self._published[0][0] <= until:
                    until, message = self._published.popleft()
                due = max(sent, self.recording.bytes_at(until))
                connection.sendall(data[sent:due] + message)
                sent = due
                if sent == len(data):
                    self.played.set()
                time.sleep(0.002)
