# Alert rules for Latchlog. Scrape /metrics on every host, with one `job` for each deployment.
groups:
  - name: latchlog
    rules:
      - alert: LatchlogInvalidConfiguration
        expr: sum by (job) (increase(latchlog_invalid_configurations_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: A sharding configuration was refused. `latchlog audit replay --actor sharding` has the cause.

      # A shard is compared with those of its own tenant and type.
      - record: latchlog:shard_commands:rate5m
        expr: >
          label_replace(
            sum by (job, shard) (rate(latchlog_shard_commands_total{shard!="other"}[5m])),
            "family", "$1:$2", "shard", "(.*):[^:]+:([^:]+):[0-9]+")

      - alert: LatchlogHotShard
        expr: >
          (latchlog:shard_commands:rate5m > 1)
          > on (job, family) group_left
          10 * quantile by (job, family) (0.5, latchlog:shard_commands:rate5m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.shard }} takes ten times the commands of the median shard. A salt spreads a busy client."

      - alert: LatchlogStaleFollower
        expr: max by (job) (increase(latchlog_follower_leases_lapsed_total[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: A follower's lease ran out. It has crashed, or is out of touch and refusing every check.

      - alert: LatchlogUnownedPartition
        expr: min by (job) (latchlog_partitions_unowned) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A partition has no owner, so its commands wait. `latchlog status` says why.
