# Example Prometheus alert rules. List this file under `rule_files`; docs/monitoring.md has the
# metrics. The scrape job is taken to be named keyferry.
groups:
  - name: keyferry-migration
    rules:
      - alert: KeyferryDown
        expr: up{job="keyferry"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "keyferry at {{ $labels.instance }} does not answer"
          description: "It also exits after a failure and after a cutover: run `keyferry status`."
      - alert: KeyferryObstructed
        expr: keyferry_obstructed == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Something is in the way of {{ $labels.instance }} {{ $labels.pair }}; /status names it"
      - alert: KeyferrySourceReset
        expr: keyferry_shard_source_reset == 1
        labels: {severity: critical}
        annotations:
          summary: "The source of shard {{ $labels.shard }} came back with under half of its keys"
          description: "keyferry's copy may be the last one. `keyferry resync` would replace it."
      - alert: KeyferryKnownDifference
        expr: keyferry_known_difference == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The target of {{ $labels.instance }} {{ $labels.pair }} is known to be wrong; /status says how"
      - alert: KeyferryLagUnknown
        expr: keyferry_lag_known == 0 unless ignoring(state) keyferry_state{state="snapshot"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot measure its lag"
      - alert: KeyferryFallingBehind
        expr: >-
          keyferry_shard_lag_seconds > 30 and deriv(keyferry_shard_lag_seconds[5m]) >= 0
          unless ignoring(state) keyferry_shard_state{state="snapshot"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} is {{ $value | humanizeDuration }} behind, and not gaining"
      - alert: KeyferryRepeatedFullSyncs
        expr: increase(keyferry_shard_full_syncs_total[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} keeps taking snapshots; raise the source's repl-backlog-size"
      - alert: KeyferryTargetEvicts
        expr: keyferry_target_evictions_total > 0
        labels: {severity: critical}
        annotations:
          summary: "The target has evicted {{ $value }} keys"
      - alert: KeyferryVerifyDiffers
        expr: keyferry_verify_equal == 0
        labels: {severity: critical}
        annotations:
          summary: "The last verify on {{ $labels.instance }} found differences"

  - name: keyferry-lag
    rules:
      - alert: RedisReplicaLate
        expr: >-
          max without (verdict) (keyferry_replica_verdict{verdict=~"stalled|behind"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.replica }} is stalled or behind its master {{ $labels.master }}"
      - alert: RedisReplicaUnjudged
        expr: keyferry_replica_verdict{verdict="unknown"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The lag of {{ $labels.replica }} cannot be known; /status says why"
      - alert: RedisReplicaSilent
        expr: keyferry_replica_acks == 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.replica }} never acknowledges, so its master's lag= is wrong"
      - alert: RedisMasterUnreachable
        expr: keyferry_master_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.master }} could not be inspected"
      - alert: RedisMasterShortOfReplicas
        expr: keyferry_master_missing_replicas > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.master }} has fewer replicas than --min-replicas"
      - alert: RedisMasterWithoutReplica
        expr: keyferry_master_replicas == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.master }} has no replica attached"
