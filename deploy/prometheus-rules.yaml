# Alerts for oncegate. Name this file under rule_files. docs/operations.md has more on each result.
groups:
  - name: oncegate
    rules:
      - alert: OncegateReplaySurge
        expr: |
          sum by (policy) (rate(oncegate_verifications_total{result="replayed"}[5m])) > 0.1
          and
          sum by (policy) (rate(oncegate_verifications_total{result="replayed"}[5m]))
            > 0.25 * sum by (policy) (rate(oncegate_verifications_total{result=~"ok|replayed"}[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of the uses of policy {{ $labels.policy }} are replays.
          description: If the replay delay is short, look for a scanner, a redirect or a retry, and set spend_on or reuse_window. If it is long, links may have leaked.

      - alert: OncegateLateReplays
        expr: |
          sum by (policy) (increase(oncegate_replay_delay_seconds_count[15m]))
            - sum by (policy) (increase(oncegate_replay_delay_seconds_bucket{le=~"300(\\.0)?"}[15m])) > 10
        labels: {severity: warning}
        annotations:
          summary: Tokens of policy {{ $labels.policy }} are being tried over 5 minutes after their first use.
          description: They were refused, but someone may be reading old links. Look for tokens in logs, and revoke the unused ones if they have leaked.

      - alert: OncegateBadSignatureSurge
        expr: sum by (policy) (rate(oncegate_verifications_total{result="bad_signature"}[5m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Policy {{ $labels.policy }} gets over 30 bad signatures a minute.
          description: Run oncegate inspect on a new link. If it fails, the secret or the salt differs from the application's. If it passes, limit the rate at the gateway.

      - alert: OncegateReleaseSurge
        expr: |
          sum by (policy) (increase(oncegate_releases_total{reason!~"not_sent|always"}[15m])) > 10
          and
          sum by (policy) (increase(oncegate_releases_total{reason!~"not_sent|always"}[15m]))
            > 0.9 * sum by (policy) (increase(oncegate_verifications_total{result="ok"}[15m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Nearly every use of policy {{ $labels.policy }} is undone by release_on.
          description: Try one of its links. If the view fails, mend it. If it succeeds and the link works again, release_on lists the answer of a success, and you must remove that.

      - alert: OncegateApplicationDown
        expr: increase(oncegate_upstream_errors_total[5m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: The proxy on {{ $labels.instance }} gets no answer from the application.
          description: Its log names the cause. The links that it could not send are unspent, and will work once the application is back.

      - alert: OncegateLinksUnavailable
        expr: sum by (policy) (increase(oncegate_verifications_total{result="store_unavailable"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Links of policy {{ $labels.policy }} keep getting a 503.
          description: The store is down, full or slower than store_timeout, or jwks_url has given no keys. Run oncegate check, or read the log, for the cause.

      - alert: OncegateStoreDown
        expr: oncegate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.store }}, and refuses its tokens."
          description: Run oncegate check there, or read its log, for the cause. Service resumes by itself.

      - alert: OncegateDataLoss
        expr: sum by (store, cause) (increase(oncegate_store_losses_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.store }} lost data ({{ $labels.cause }})."
          description: Links from before then must be sent again. Find out what happened to the store. On Redis, run oncegate check, and apply the settings that it names.

      - alert: OncegateRestartNotProved
        expr: sum by (store, result) (increase(oncegate_store_proofs_total{result=~"sidecar_silent|eviction_possible|no_witness"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: After a restart or a failover of {{ $labels.store }}, no loss was seen, but none could be ruled out ({{ $labels.result }}).
          description: Older links are refused. If you know that Redis lost nothing, lift the fence. docs/data-loss.md has the settings with which oncegate can prove it next time.

      - alert: OncegateFenceActive
        expr: max by (store) (oncegate_fence_active) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Older tokens on {{ $labels.store }} are refused as state_lost.
          description: Tell your support. It ends when they expire. Lift it with DELETE /admin/fence/POLICY only if nothing was lost.

      - alert: OncegateSlowAnswers
        expr: histogram_quantile(0.99, sum by (policy, le) (rate(oncegate_verify_duration_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One in 100 answers of policy {{ $labels.policy }} takes over 250 ms.
          description: Compare oncegate_store_duration_seconds. If that is as slow, look at the store's disk and network, and otherwise at the sidecar's CPU.

      - alert: OncegateReloadFailed
        expr: oncegate_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still runs on its old settings."
          description: Its log says why. Mend the file and send SIGHUP again, or its next start may fail.
