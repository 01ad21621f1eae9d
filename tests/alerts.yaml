# For `promtool test rules`. Each alert is looked at once when it must be quiet, and once when it must fire.
rule_files: [../charts/efface/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'efface_audit_faults', values: 0x9 2x9}
    alert_rule_test:
      - {alertname: EffaceAuditFault, eval_time: 5m}
      - alertname: EffaceAuditFault
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: An audit trail fails verification. Run `efface audit verify`.
  - interval: 1m
    input_series:
      - {series: 'efface_store_rolled_back', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: EffaceStoreRolledBack, eval_time: 5m}
      - alertname: EffaceStoreRolledBack
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The tables were restored, and nothing is served. Run `efface doctor`.
  - interval: 1m
    input_series:
      - {series: 'efface_erasure_requests_overdue', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: EffaceRequestOverdue, eval_time: 5m}
      - alertname: EffaceRequestOverdue
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: An erasure request is past its deadline with no certificate.
  - interval: 1m
    input_series:
      - {series: 'efface_erasure_requests_stalled', values: 1x90}
    alert_rule_test:
      - {alertname: EffaceRequestStalled, eval_time: 50m}
      - alertname: EffaceRequestStalled
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: An erasure request needs a person. Correct it or cancel it.
  - interval: 1m
    input_series:
      - {series: 'efface_oldest_overdue_purge_seconds', values: 0+60x90}
    alert_rule_test:
      - {alertname: EffacePurgeOverdue, eval_time: 60m}
      - alertname: EffacePurgeOverdue
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A record has been due for over an hour, and cannot be purged.
  - interval: 1m
    input_series:
      - {series: 'efface_last_sweep_timestamp_seconds', values: 0+60x120 7200x120}
    alert_rule_test:
      - {alertname: EffaceSweeperSilent, eval_time: 120m}
      - alertname: EffaceSweeperSilent
        eval_time: 220m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No sweep has ended for an hour.
  - interval: 1m
    input_series:
      - {series: 'efface_leader', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: EffaceNoLeader, eval_time: 12m}
      - alertname: EffaceNoLeader
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No controller is running, so erasures and purges wait.
  - interval: 1m
    input_series:
      - {series: 'efface_ledger_unanchored_trails', values: 3x20}
    alert_rule_test:
      - {alertname: EffaceLedgerBehind, eval_time: 2m}
      - alertname: EffaceLedgerBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Trails are not being anchored in the ledger.
  - interval: 1m
    input_series:
      - {series: 'efface_http_request_duration_seconds_count{status="200"}', values: 0+100x60}
      - {series: 'efface_http_request_duration_seconds_count{status="503"}', values: 0+1x30 30+50x30}
    alert_rule_test:
      - {alertname: EffaceErrors, eval_time: 25m}
      - alertname: EffaceErrors
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 5% of requests fail.
  - interval: 1m
    input_series:
      - {series: 'efface_access_total{outcome="refused", scope="shop"}', values: 0+1x20 20+100x10}
    alert_rule_test:
      - {alertname: EffaceRefusalBurst, eval_time: 15m}
      - alertname: EffaceRefusalBurst
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, scope: shop}
            exp_annotations:
              summary: Many attempts were refused. Find out whose they are.
  - interval: 1m
    input_series:
      - {series: 'efface_access_total{outcome="read", scope="shop"}', values: 0+500x1500 750000+20000x10}
    alert_rule_test:
      - {alertname: EffaceReadBurst, eval_time: 1490m}
      - alertname: EffaceReadBurst
        eval_time: 1508m
        exp_alerts:
          - exp_labels: {severity: warning, scope: shop}
            exp_annotations:
              summary: Records are read at ten times the last day's rate. `efface audit actor` lists what a credential touched.
  - interval: 1m
    input_series:
      - {series: 'efface_purges_paused', values: 1x20}
    alert_rule_test:
      - {alertname: EffacePurgesPaused, eval_time: 3m}
      - alertname: EffacePurgesPaused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A scope's holds, policies or targets are invalid or cannot be read, so erasures and purges wait. The controller's log says which.
  - interval: 1m
    input_series:
      - {series: 'efface_rules_without_resource', values: 1x60}
    alert_rule_test:
      - {alertname: EffaceRuleWithoutResource, eval_time: 20m}
      - alertname: EffaceRuleWithoutResource
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A policy or a target is in force with no resource. Apply it again, or run `efface forget`.
  - interval: 1m
    input_series:
      - {series: 'efface_receipts_ephemeral', values: 1x20}
    alert_rule_test:
      - {alertname: EffaceReceiptsEphemeral, eval_time: 3m}
      - alertname: EffaceReceiptsEphemeral
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Receipts are lost with each pod, so a restore would undo erasures. Set receipts.s3Url or receipts.existingClaim.
  - interval: 1m
    input_series:
      - {series: 'efface_old_tables', values: 1x5000}
    alert_rule_test:
      - {alertname: EffaceOldTablesRemain, eval_time: 2d}
      - alertname: EffaceOldTablesRemain
        eval_time: 73h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Tables from before a restore still hold the keys of erased people. Run `efface doctor`.
  - interval: 1m
    input_series:
      - {series: 'efface_access_requests_overdue', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: EffaceAccessRequestOverdue, eval_time: 5m}
      - alertname: EffaceAccessRequestOverdue
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: An access request is past its deadline, and was neither downloaded nor closed.
  - interval: 1m
    input_series:
      - {series: 'efface_access_requests_stalled', values: 1x1500}
    alert_rule_test:
      - {alertname: EffaceAccessRequestStalled, eval_time: 23h}
      - alertname: EffaceAccessRequestStalled
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Nobody was found for an access request. Answer it by hand, and close it.
  - interval: 1m
    input_series:
      - {series: 'efface_timestamp_delay_seconds', values: 0+60x400}
    alert_rule_test:
      - {alertname: EffaceTimestampDelayed, eval_time: 350m}
      - alertname: EffaceTimestampDelayed
        eval_time: 370m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A certificate has waited for its timestamp for over six hours. The controller's log says why.
  - interval: 1m
    input_series:
      - {series: 'efface_erased_people_back{scope="shop"}', values: 0x9 2x9}
    alert_rule_test:
      - {alertname: EffaceErasedPeopleAreBack, eval_time: 5m}
      - alertname: EffaceErasedPeopleAreBack
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, scope: shop}
            exp_annotations:
              summary: People who were erased are in a database again. The console's Rechecks page offers a new erasure.
  - interval: 1m
    input_series:
      - {series: 'efface_retention_unconfirmed{scope="shop"}', values: 1x1500}
    alert_rule_test:
      - {alertname: EffaceRetentionUnconfirmed, eval_time: 23h}
      - alertname: EffaceRetentionUnconfirmed
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, scope: shop}
            exp_annotations:
              summary: A target's expiry or an inactivity policy waits for its annotation. The resource's status says how much would go.
  - interval: 1m
    input_series:
      - {series: 'efface_retention_failing{scope="shop"}', values: 1x200}
    alert_rule_test:
      - {alertname: EffaceRetentionFailing, eval_time: 110m}
      - alertname: EffaceRetentionFailing
        eval_time: 130m
        exp_alerts:
          - exp_labels: {severity: warning, scope: shop}
            exp_annotations:
              summary: An expiry, an inactivity policy or a recheck keeps failing. The resource's status says why.
