# keyferry migrate --config keyferry.yaml
#
# Every key is a flag without its dashes, and a flag on the command line wins. One file serves all
# commands: each takes the keys that it has flags for. A commented-out key shows its default, or an
# example where it has none.

# HOST:PORT, redis://[USER:PASSWORD@]HOST:PORT, rediss://..., unix:///PATH, or
# redis+sentinel://HOST:PORT[,HOST:PORT]/NAME. Any node of a cluster stands for the cluster.
# ${NAME} and ${NAME:-default} come from the environment.
source: ${OLD_REDIS:-127.0.0.1:6379}
target: ${NEW_REDIS:-127.0.0.1:6380}

# The AOF, the ledger and the control socket. The same folder again resumes.
dir: keyferry-data

# --- Login and TLS. Each has a twin that starts with "target-". ---

# source-user: migration
# source-password-file: /run/secrets/old-redis   # or KEYFERRY_SOURCE_PASSWORD
# source-tls-ca: /etc/ssl/private-ca.pem         # any TLS key turns TLS on
# source-tls-cert: client.pem
# source-tls-key: client.key
# source-tls-server-name: redis.internal

# --- What is written to the target ---

existing: refuse   # if it holds data: refuse, replace (key by key) or flush
expiry: auto       # or hold: no key expires on the target before the cutover
# skip-unsupported: false

# include-key: ["user:*", "session:*"]
# exclude-key: ["*:tmp"]
# include-type: [hash, zset]
# exclude-type: [stream]
# key-prefix: "eu:"
# max-bytes-per-second: 50mb
# max-commands-per-second: 20000
# target-proxy: "7.0"
# exclude-db: [9]
# db-map: ["3:0"]
# slots: 0-5460,6000
# add-source: [10.0.0.3:6379]

# --- The link to the source ---

lag-threshold: 1s   # the most lag that still counts as in-sync
# mode: psync   # or scan, where the source forbids replication
# link-timeout: 60s
# on-source-reset: hold
# psync-command: PSYNC   # or a list, such as ["10.0.0.1:6379=abc", "10.0.0.2:6379=xyz"]
# from-replicas: false
# max-snapshots: 2

# --- Disk ---

fsync: everysec   # always, everysec or no
rotate-size: 64mb
# max-disk: 20gb
# reclaim: auto
# reclaim-after: 1gb

# --- Ports of our own ---

# http: 127.0.0.1:9121     # the page and the metrics
# listen: 127.0.0.1:6390   # replicas; any address but loopback needs a password
# listen-password-file: /run/secrets/keyferry

# --- verify ---

# ttl-tolerance: 0ms
# rate: 50000
# report: differences.json

# --- switch and cutover ---

# pause: 60s
# hook: ./repoint-clients "$KEYFERRY_TARGET"

# log-level: info
