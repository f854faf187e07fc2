# Example alert rules for one cluster. Scrape every monitor's --metrics address; only the leader describes the cluster.
# The thresholds for conflicts and latency are starting points.
groups:
  - name: pandora
    rules:
      - alert: PandoraHasNoLeader
        expr: max(pandora_leader) == 0 or absent(pandora_leader)
        for: 1m
        labels: { severity: page }
        annotations:
          summary: No monitor leads, so no failure can be recovered.
      - alert: PandoraHasLostPartitions
        expr: max(pandora_partitions_lost) > 0
        labels: { severity: page }
        annotations:
          summary: Some data has no replica that answers. See `pandora status`.
      - alert: PandoraIsNotHealthy
        expr: min(pandora_healthy) == 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: Another failure may lose data. `pandora status` names the cause.
      - alert: PandoraIsNearlyFull
        expr: max(pandora_used_bytes / pandora_capacity_bytes) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Writes will soon be refused. Add a memory node, or delete rows.
      - alert: PandoraArchiveLags
        expr: max(pandora_archive_lag_milliseconds) > 1000
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Commits take over a second to reach the disk.
      - alert: PandoraEvictsOften
        expr: sum(increase(pandora_evictions_total[10m])) > 5
        labels: { severity: warning }
        annotations:
          summary: Compute nodes keep dying or falling silent.
      - alert: PandoraHasManyConflicts
        expr: sum(rate(pandora_conflicts_total[5m])) > sum(rate(pandora_commits_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Most attempts are aborted. `pandora status` names the hot keys.
      - alert: PandoraIsSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(pandora_transaction_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One transaction in a hundred takes over 100 ms.
