"""Real servers, keyferry, load, faults and an independent comparison, for tests and benchmarks."""

from .client import Client, ReplyError, encode
from .cluster import Cluster, key_slot
from .compare import (
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    differences,
    outlast_short_ttls,
)
from .contents import FIELD_HOLD_BIAS, HOLD_BIAS, deadline, read_value
from .lab import Lab
from .load import Load
from .recorded import RecordedSource, Recording
from .relay import Relay
from .sentinel import SentinelGroup
from .server import Server, Unsupported
from .sidecar import KEYFERRY, Result, Sidecar
from .waiting import holds_for, wait_until

__all__ = [
    "FIELD_HOLD_BIAS",
    "HOLD_BIAS",
    "KEYFERRY",
    "Client",
    "Cluster",
    "Lab",
    "Load",
    "RecordedSource",
    "Recording",
    "Relay",
    "ReplyError",
    "Result",
    "SentinelGroup",
    "Server",
    "Sidecar",
    "Unsupported",
    "assert_in_sync",
    "assert_no_bookkeeping",
    "assert_same",
    "deadline",
    "differences",
    "encode",
    "holds_for",
    "key_slot",
    "outlast_short_ttls",
    "read_value",
    "wait_until",
]
