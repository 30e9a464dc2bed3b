# Alerts for oncegate. Name this file under rule_files. docs/reference/troubleshooting.md has more on each result.
groups:
  - name: oncegate
    rules:
      # What a policy on trial lets through is counted as if it were refused, so it is taken off here.
      - record: oncegate:enforced_results:increase15m
        expr: |
          sum by (policy, result) (increase(oncegate_verifications_total{result!="unguarded"}[15m]))
            - sum by (policy, result) (increase(oncegate_observed_total[15m]))
          or
          sum by (policy, result) (increase(oncegate_verifications_total{result!="unguarded"}[15m]))

      # A share of fewer than 5 requests says little. Previews and the page with the button are no tries of a link.
      - record: oncegate:enforced_results:share15m
        expr: |
          (oncegate:enforced_results:increase15m >= 5)
          / on (policy) group_left
          sum by (policy) (increase(oncegate_verifications_total{result!~"unguarded|probe|confirm"}[15m]))

      - alert: OncegateTokensMissing
        expr: oncegate:enforced_results:share15m{result="missing"} > 0.5
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over half of the requests of policy {{ $labels.policy }} are refused for having no token.
          description: Run oncegate report on the audit log. A page may belong in except_paths, token_from may look in the wrong place, or the gateway may ask the wrong route.

      - alert: OncegateTokensMalformed
        expr: oncegate:enforced_results:share15m{result="malformed"} > 0.5
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over half of the requests of policy {{ $labels.policy }} are refused as malformed.
          description: Run oncegate inspect on a new link. If it fails, the format differs from the application's. If it passes, an ordinary page may match the pattern of the links, and belongs in except_paths.

      - alert: OncegateSignaturesFail
        expr: oncegate:enforced_results:share15m{result=~"bad_signature|bad_payload"} > 0.5
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over half of the requests of policy {{ $labels.policy }} are refused as {{ $labels.result }}.
          description: Run oncegate inspect on a new link, which names the setting. If that link passes, someone is sending forged tokens.

      - alert: OncegateTokensExpired
        expr: oncegate:enforced_results:share15m{result="expired"} > 0.5
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over half of the requests of policy {{ $labels.policy }} are refused as expired.
          description: max_age may be shorter than the application's, mail may be slow, or a clock may be off. oncegate report shows how old the tokens were.

      - alert: OncegateLinksLost
        expr: oncegate:enforced_results:share15m{result="state_lost"} > 0.25
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over a quarter of the requests of policy {{ $labels.policy }} are refused as state_lost.
          description: The store lost data, or max_age was raised, and those people need new links. Run oncegate inspect on one of the links, which says which.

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

      # The first series counts a call that got no answer. The second also has those whose sidecar died, once they are retried.
      - alert: OncegateOutcomeUnknown
        expr: |
          sum by (policy) (increase(oncegate_unanswered_calls_total[1h])) > 0
          or
          sum by (policy) (increase(oncegate_verifications_total{result="outcome_unknown"}[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: A call of policy {{ $labels.policy }} was sent, and may or may not have taken effect.
          description: Its retries are refused until you settle it. Run oncegate report on the audit log, which lists each one. Look it up in the application, and then restore or revoke it.

      - alert: OncegateLinksUnavailable
        expr: |
          sum by (policy) (increase(oncegate_verifications_total{result="store_unavailable"}[5m])) > 0
          unless on (policy) (oncegate:enforced_results:increase15m{result="store_unavailable"} < 0.5)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Links of policy {{ $labels.policy }} keep getting a 503.
          description: The store is down, full or slower than store_timeout, or jwks_url has given no keys. Run oncegate check, or read the log, for the cause.

      - alert: OncegateListenerFull
        expr: avg_over_time((oncegate_connections{state="waiting"} > bool 0)[5m:15s]) > 0.5
        labels: {severity: critical}
        annotations:
          summary: New connections to {{ $labels.listener }} on {{ $labels.instance }} have to wait for a place.
          description: Every page that goes through it is slow. Give oncegate more memory or raise max_connections, add a sidecar, or find what holds the connections open.

      - alert: OncegateMaxStoredNearlyReached
        expr: oncegate_stored_ratio > 0.9
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Policy {{ $labels.policy }} has taken over 90% of max_stored on {{ $labels.instance }}.
          description: At 100% its new uses get a 503. Raise max_stored, or list in release_on the application's answer to a wrong token or caller.

      - alert: OncegateAuditLinesDropped
        expr: increase(oncegate_audit_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write all of its audit log."
          description: No request suffers, but those lines are lost. Its own log names the cause, which is usually a full disk or a pipe that nobody reads.

      - alert: OncegateStoreDown
        expr: oncegate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.store }}, and refuses its tokens."
          description: Run oncegate check there, or read its log, for the cause. Service resumes by itself.

      # A change of store is no loss. Its fence shows in OncegateFenceActive, which ends when that is lifted.
      - alert: OncegateDataLoss
        expr: sum by (store, cause) (increase(oncegate_store_losses_total{cause!="moved"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.store }} lost data ({{ $labels.cause }})."
          description: Links from before then must be sent again. Find out what happened to the store. On Redis, run oncegate check, and apply the settings that it names.

      - alert: OncegateRestartNotProved
        expr: sum by (store, result) (increase(oncegate_store_proofs_total{result=~"sidecar_silent|eviction_possible|no_witness"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: After a restart or a failover of {{ $labels.store }}, no loss was seen, but none could be ruled out ({{ $labels.result }}).
          description: Older links are refused. If you know that Redis lost nothing, lift the fence. docs/reference/stores.md has the settings with which oncegate can prove it next time.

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
