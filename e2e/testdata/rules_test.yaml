# For promtool test rules. Each alert has a case in which it fires, and one in which it stays quiet.
rule_files: [../../deploy/prometheus-rules.yaml]
tests:
  - name: OncegateReplaySurge fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="replayed"}', values: 0+60x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateReplaySurge",alertstate="firing",policy="p",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateReplaySurge stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="replayed"}', values: 0+60x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+600x30}
    alert_rule_test: [{alertname: OncegateReplaySurge, eval_time: 20m, exp_alerts: []}]
  - name: OncegateLateReplays fires
    interval: 1m
    input_series:
      - {series: 'oncegate_replay_delay_seconds_count{policy="p"}', values: 0+5x30}
      - {series: 'oncegate_replay_delay_seconds_bucket{policy="p",le="300"}', values: 0+1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateLateReplays",alertstate="firing",policy="p",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateLateReplays stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_replay_delay_seconds_count{policy="p"}', values: 0+5x30}
      - {series: 'oncegate_replay_delay_seconds_bucket{policy="p",le="300"}', values: 0+5x30}
    alert_rule_test: [{alertname: OncegateLateReplays, eval_time: 20m, exp_alerts: []}]
  - name: OncegateBadSignatureSurge fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="bad_signature"}', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateBadSignatureSurge",alertstate="firing",policy="p",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateBadSignatureSurge stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="bad_signature"}', values: 0+5x30}
    alert_rule_test: [{alertname: OncegateBadSignatureSurge, eval_time: 20m, exp_alerts: []}]
  - name: OncegateStoreDown fires
    interval: 1m
    input_series:
      - {series: 'oncegate_store_up{store="s"}', values: 1+0x10 0+0x19}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateStoreDown",alertstate="firing",severity="critical",store="s"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateStoreDown stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_store_up{store="s"}', values: 1+0x19 0 1+0x9}
    alert_rule_test: [{alertname: OncegateStoreDown, eval_time: 20m, exp_alerts: []}]
  - name: OncegateDataLoss fires
    interval: 1m
    input_series:
      - {series: 'oncegate_store_losses_total{store="s",cause="emptied"}', values: 0+0x18 1+0x11}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateDataLoss",alertstate="firing",cause="emptied",severity="critical",store="s"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateDataLoss stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_store_losses_total{store="s",cause="emptied"}', values: 0 1+0x29}
      - {series: 'oncegate_store_losses_total{store="s",cause="moved"}', values: 0+0x18 1+0x11}
    alert_rule_test: [{alertname: OncegateDataLoss, eval_time: 20m, exp_alerts: []}]
  - name: OncegateFenceActive fires
    interval: 1m
    input_series:
      - {series: 'oncegate_fence_active{store="s"}', values: 0+0x10 1+0x19}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateFenceActive",alertstate="firing",severity="warning",store="s"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateFenceActive stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_fence_active{store="s"}', values: 1+0x10 0+0x19}
    alert_rule_test: [{alertname: OncegateFenceActive, eval_time: 20m, exp_alerts: []}]
  - name: OncegateSlowAnswers fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verify_duration_seconds_bucket{policy="p",le="0.25"}', values: 0+90x30}
      - {series: 'oncegate_verify_duration_seconds_bucket{policy="p",le="1"}', values: 0+100x30}
      - {series: 'oncegate_verify_duration_seconds_bucket{policy="p",le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateSlowAnswers",alertstate="firing",policy="p",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateSlowAnswers stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verify_duration_seconds_bucket{policy="p",le="0.25"}', values: 0+100x30}
      - {series: 'oncegate_verify_duration_seconds_bucket{policy="p",le="1"}', values: 0+100x30}
      - {series: 'oncegate_verify_duration_seconds_bucket{policy="p",le="+Inf"}', values: 0+100x30}
    alert_rule_test: [{alertname: OncegateSlowAnswers, eval_time: 20m, exp_alerts: []}]
  - name: OncegateReloadFailed fires
    interval: 1m
    input_series:
      - {series: 'oncegate_last_reload_successful', values: 1+0x10 0+0x19}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateReloadFailed",alertstate="firing",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateReloadFailed stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_last_reload_successful', values: 1+0x30}
    alert_rule_test: [{alertname: OncegateReloadFailed, eval_time: 20m, exp_alerts: []}]
  - name: OncegateReleaseSurge fires
    interval: 1m
    input_series:
      - {series: 'oncegate_releases_total{instance="i",policy="p",reason="status"}', values: 0+5x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+5x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateReleaseSurge",alertstate="firing",policy="p",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateReleaseSurge stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_releases_total{instance="i",policy="p",reason="status"}', values: 0+5x30}
      - {series: 'oncegate_releases_total{instance="i",policy="p",reason="not_sent"}', values: 0+5x30}
      - {series: 'oncegate_releases_total{instance="i",policy="p",reason="always"}', values: 0+50x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+10x30}
    alert_rule_test: [{alertname: OncegateReleaseSurge, eval_time: 20m, exp_alerts: []}]
  - name: OncegateApplicationDown fires
    interval: 1m
    input_series:
      - {series: 'oncegate_upstream_errors_total{instance="i"}', values: 0+2x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateApplicationDown",alertstate="firing",instance="i",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateApplicationDown stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_upstream_errors_total{instance="i"}', values: 0+0x17 1+0x12}
    alert_rule_test: [{alertname: OncegateApplicationDown, eval_time: 20m, exp_alerts: []}]
  - name: OncegateLinksUnavailable fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="store_unavailable"}', values: 0+1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateLinksUnavailable",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateLinksUnavailable stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="store_unavailable"}', values: 0+0x16 50+0x13}
    alert_rule_test: [{alertname: OncegateLinksUnavailable, eval_time: 20m, exp_alerts: []}]
  - name: OncegateRestartNotProved fires
    interval: 1m
    input_series:
      - {series: 'oncegate_store_proofs_total{store="s",result="sidecar_silent"}', values: 0+0x15 1+0x14}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateRestartNotProved",alertstate="firing",result="sidecar_silent",severity="warning",store="s"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateRestartNotProved stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_store_proofs_total{store="s",result="harmless"}', values: 0+0x15 1+0x14}
      - {series: 'oncegate_store_proofs_total{store="s",result="write_lost"}', values: 0+0x15 1+0x14}
    alert_rule_test: [{alertname: OncegateRestartNotProved, eval_time: 20m, exp_alerts: []}]
  - name: OncegateTokensMissing fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="missing"}', values: 0+1x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+0x30}
      - {series: 'oncegate_observed_total{policy="p",result="missing"}', values: 0+0x30}
      - {series: 'oncegate_verifications_total{policy="p",result="probe"}', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateTokensMissing",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateTokensMissing stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="missing"}', values: 0+10x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateTokensMissing, eval_time: 20m, exp_alerts: []}]
  - name: OncegateTokensMalformed fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="malformed"}', values: 0+1x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateTokensMalformed",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateTokensMalformed stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="malformed"}', values: 0+10x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateTokensMalformed, eval_time: 20m, exp_alerts: []}]
  - name: OncegateSignaturesFail fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="bad_signature"}', values: 0+1x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateSignaturesFail",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateSignaturesFail stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="bad_signature"}', values: 0+10x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateSignaturesFail, eval_time: 20m, exp_alerts: []}]
  - name: OncegateTokensExpired fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="expired"}', values: 0+1x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateTokensExpired",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateTokensExpired stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="expired"}', values: 0+10x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateTokensExpired, eval_time: 20m, exp_alerts: []}]
  - name: OncegateLinksLost fires
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="state_lost"}', values: 0+1x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateLinksLost",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateLinksLost stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="state_lost"}', values: 0+10x30}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateLinksLost, eval_time: 20m, exp_alerts: []}]
  - name: OncegateTokensMissing stays quiet on trial
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="missing"}', values: 0+60x30}
      - {series: 'oncegate_observed_total{policy="p",result="missing"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateTokensMissing, eval_time: 20m, exp_alerts: []}]
  - name: OncegateTokensExpired stays quiet for two old links
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="expired"}', values: 0+0x7 2+0x22}
      - {series: 'oncegate_verifications_total{policy="p",result="ok"}', values: 0+0x30}
    alert_rule_test: [{alertname: OncegateTokensExpired, eval_time: 20m, exp_alerts: []}]
  - name: OncegateLinksUnavailable stays quiet on trial
    interval: 1m
    input_series:
      - {series: 'oncegate_verifications_total{policy="p",result="store_unavailable"}', values: 0+1x30}
      - {series: 'oncegate_observed_total{policy="p",result="store_unavailable"}', values: 0+1x30}
    alert_rule_test: [{alertname: OncegateLinksUnavailable, eval_time: 20m, exp_alerts: []}]
  - name: OncegateListenerFull fires
    interval: 1m
    input_series:
      - {series: 'oncegate_connections{listener="listen",state="waiting"}', values: 0+0x15 7+0x14}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateListenerFull",alertstate="firing",listener="listen",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateListenerFull stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_connections{listener="listen",state="waiting"}', values: 0+0x18 7 0+0x10}
      - {series: 'oncegate_connections{listener="listen",state="open"}', values: 900+0x30}
    alert_rule_test: [{alertname: OncegateListenerFull, eval_time: 20m, exp_alerts: []}]
  - name: OncegateMaxStoredNearlyReached fires
    interval: 1m
    input_series:
      - {series: 'oncegate_stored_ratio{policy="p"}', values: 0.95+0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateMaxStoredNearlyReached",alertstate="firing",policy="p",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateMaxStoredNearlyReached stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_stored_ratio{policy="p"}', values: 0.5+0x30}
    alert_rule_test: [{alertname: OncegateMaxStoredNearlyReached, eval_time: 20m, exp_alerts: []}]
  - name: OncegateAuditLinesDropped fires
    interval: 1m
    input_series:
      - {series: 'oncegate_audit_dropped_total{instance="i"}', values: 0+0x15 3+0x14}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateAuditLinesDropped",alertstate="firing",instance="i",severity="warning"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  - name: OncegateAuditLinesDropped stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_audit_dropped_total{instance="i"}', values: 0 3+0x29}
    alert_rule_test: [{alertname: OncegateAuditLinesDropped, eval_time: 20m, exp_alerts: []}]
  - name: OncegateOutcomeUnknown fires
    interval: 1m
    input_series:
      - {series: 'oncegate_unanswered_calls_total{policy="p"}', values: 0+0x18 1+0x9}
      - {series: 'oncegate_verifications_total{policy="q",result="outcome_unknown"}', values: 0+0x18 1+0x9}
    promql_expr_test:
      - expr: count(ALERTS{alertname="OncegateOutcomeUnknown",alertstate="firing",severity="critical"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 2}]
  - name: OncegateOutcomeUnknown stays quiet
    interval: 1m
    input_series:
      - {series: 'oncegate_unanswered_calls_total{policy="p"}', values: 3+0x30}
      - {series: 'oncegate_verifications_total{policy="p",result="in_progress"}', values: 0+60x30}
    alert_rule_test: [{alertname: OncegateOutcomeUnknown, eval_time: 20m, exp_alerts: []}]
