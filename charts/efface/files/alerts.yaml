groups:
  - name: efface
    rules:
      - alert: EffaceAuditFault
        expr: max by (namespace) (efface_audit_faults) > 0
        labels: {severity: critical}
        annotations:
          summary: An audit trail fails verification. Run `efface audit verify`.
      - alert: EffaceStoreRolledBack
        expr: max by (namespace) (efface_store_rolled_back) > 0
        labels: {severity: critical}
        annotations:
          summary: The tables were restored, and nothing is served. Run `efface doctor`.
      - alert: EffacePurgesPaused
        expr: max by (namespace, scope) (efface_purges_paused) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A scope's holds, policies or targets are invalid or cannot be read, so erasures and purges wait. The controller's log says which.
      - alert: EffaceRuleWithoutResource
        expr: max by (namespace, scope) (efface_rules_without_resource) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A policy or a target is in force with no resource. Apply it again, or run `efface forget`.
      - alert: EffaceReceiptsEphemeral
        expr: max by (namespace) (efface_receipts_ephemeral) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Receipts are lost with each pod, so a restore would undo erasures. Set receipts.s3Url or receipts.existingClaim.
      - alert: EffaceOldTablesRemain
        expr: max by (namespace) (efface_old_tables) > 0
        for: 3d
        labels: {severity: warning}
        annotations:
          summary: Tables from before a restore still hold the keys of erased people. Run `efface doctor`.
      - alert: EffaceRequestOverdue
        expr: max by (namespace) (efface_erasure_requests_overdue) > 0
        labels: {severity: critical}
        annotations:
          summary: An erasure request is past its deadline with no certificate.
      - alert: EffaceRequestStalled
        expr: max by (namespace) (efface_erasure_requests_stalled) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: An erasure request needs a person. Correct it or cancel it.
      - alert: EffaceAccessRequestOverdue
        expr: max by (namespace) (efface_access_requests_overdue) > 0
        labels: {severity: critical}
        annotations:
          summary: An access request is past its deadline, and was neither downloaded nor closed.
      - alert: EffaceAccessRequestStalled
        expr: max by (namespace) (efface_access_requests_stalled) > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: Nobody was found for an access request. Answer it by hand, and close it.
      - alert: EffaceTimestampDelayed
        expr: max by (namespace) (efface_timestamp_delay_seconds) > 6 * 3600
        labels: {severity: warning}
        annotations:
          summary: A certificate has waited for its timestamp for over six hours. The controller's log says why.
      - alert: EffaceErasedPeopleAreBack
        expr: max by (namespace, scope) (efface_erased_people_back) > 0
        labels: {severity: critical}
        annotations:
          summary: People who were erased are in a database again. The console's Rechecks page offers a new erasure.
      - alert: EffaceRetentionUnconfirmed
        expr: max by (namespace, scope) (efface_retention_unconfirmed) > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: A target's expiry or an inactivity policy waits for its annotation. The resource's status says how much would go.
      - alert: EffaceRetentionFailing
        expr: max by (namespace, scope) (efface_retention_failing) > 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: An expiry, an inactivity policy or a recheck keeps failing. The resource's status says why.
      - alert: EffacePurgeOverdue
        expr: max by (namespace) (efface_oldest_overdue_purge_seconds) > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A record has been due for over an hour, and cannot be purged.
      - alert: EffaceSweeperSilent
        expr: time() - max by (namespace) (efface_last_sweep_timestamp_seconds) > 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: No sweep has ended for an hour.
      - alert: EffaceNoLeader
        expr: absent(efface_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No controller is running, so erasures and purges wait.
      - alert: EffaceLedgerBehind
        expr: max by (namespace) (efface_ledger_unanchored_trails) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Trails are not being anchored in the ledger.
      - alert: EffaceErrors
        expr: |
          sum by (namespace) (rate(efface_http_request_duration_seconds_count{status=~"5.."}[5m]))
            > 0.05 * sum by (namespace) (rate(efface_http_request_duration_seconds_count[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests fail.
      - alert: EffaceRefusalBurst
        expr: sum by (namespace, scope) (increase(efface_access_total{outcome="refused"}[5m])) > 50
        labels: {severity: warning}
        annotations:
          summary: Many attempts were refused. Find out whose they are.
      - alert: EffaceReadBurst
        expr: |
          sum by (namespace, scope) (increase(efface_access_total{outcome="read"}[5m])) > 1000
            unless sum by (namespace, scope) (rate(efface_access_total{outcome="read"}[5m]))
              < 10 * sum by (namespace, scope) (rate(efface_access_total{outcome="read"}[1d] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: Records are read at ten times the last day's rate. `efface audit actor` lists what a credential touched.
