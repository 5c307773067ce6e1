# One `job` is one deployment (one consumer group), and its name starts with "onlinesci".
# docs/monitoring.md explains each alert. Needs Prometheus 2.42 or later.
#
# A partition's counts come from its checkpoint and move with it between workers. So a count is
# the `max` over workers, which is the newest, and only then a `sum` over partitions.
# `last_over_time` holds it while the partition has no owner. Each `selection` has its own α,
# so none are pooled; under [select], and on the counts of events, there is no such label.
groups:
  - name: onlinesci-calibration
    rules:
      - record: stream:onlinesci_settled:sum
        labels: {window: recent}
        expr: |
          sum by (job, selection, stream) (
            max by (job, selection, stream, partition) (onlinesci_recent_settled))
      - record: stream:onlinesci_errors:sum
        labels: {window: recent}
        expr: |
          sum by (job, selection, stream) (
            max by (job, selection, stream, partition) (onlinesci_recent_errors))
      - record: stream:onlinesci_settled:sum
        labels: {window: lifetime}
        expr: |
          sum by (job, selection, stream) (
            max by (job, selection, stream, partition) (last_over_time(onlinesci_settled_total[5m])))
      - record: stream:onlinesci_errors:sum
        labels: {window: lifetime}
        expr: |
          sum by (job, selection, stream) (
            max by (job, selection, stream, partition) (last_over_time(onlinesci_errors_total[5m])))
      - record: stream:onlinesci_alpha:max
        expr: max by (job, selection, stream) (last_over_time(onlinesci_alpha[5m]))
      - record: stream:onlinesci_fcp:ratio
        expr: stream:onlinesci_errors:sum / (stream:onlinesci_settled:sum > 0)

      # n·KL(FCP ‖ α), where the FCP is above α on 100 settlements or more. At the error rate α,
      # the chance of so high an FCP is at most exp(−surprise): the Chernoff-Hoeffding bound.
      - record: stream:onlinesci_fcp:surprise
        expr: |
          (stream:onlinesci_settled:sum >= 100) * (
              stream:onlinesci_fcp:ratio * ln(
                stream:onlinesci_fcp:ratio
                / on (job, selection, stream) group_left stream:onlinesci_alpha:max)
            + (1 - stream:onlinesci_fcp:ratio) * ln(
                clamp_min(1 - stream:onlinesci_fcp:ratio, 1e-12)
                / on (job, selection, stream) group_left () (1 - stream:onlinesci_alpha:max))
          )
          and stream:onlinesci_fcp:ratio
            > on (job, selection, stream) group_left stream:onlinesci_alpha:max

      - alert: OnlineSCIRecentFCPHigh
        expr: |
          stream:onlinesci_fcp:ratio{window="recent"} and exp(-stream:onlinesci_fcp:surprise) < 1e-6
        for: 5m
        keep_firing_for: 2m
        labels: {severity: critical}
        annotations:
          summary: The recent FCP is {{ $value | humanizePercentage }}, above α beyond chance.
          runbook: docs/monitoring.md#onlinescirecentfcphigh

      # A model that cannot reach α also freezes its stream, spends its budget and raises its FCP.
      # The warnings below read ALERTS and yield to the graver, so the order of these rules matters.
      # A silent stream tries a set now and then, which must not end the alert.
      - alert: OnlineSCIStreamSilent
        expr: max by (job, selection, stream) (onlinesci_silent) == 1
        for: 30s
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: The stream holds back its sets, because its model cannot reach α.
          runbook: docs/monitoring.md#onlinescistreamsilent

      # The chance allowed at n settlements is 1e-4 / (n·(n + 1)), which sums to less than 1e-4.
      - alert: OnlineSCIFCPHigh
        expr: |
          stream:onlinesci_fcp:ratio{window="lifetime"}
          and stream:onlinesci_fcp:surprise
            > ln(1e4 * stream:onlinesci_settled:sum * (stream:onlinesci_settled:sum + 1))
          unless on (job, selection, stream)
            ALERTS{alertname="OnlineSCIStreamSilent", alertstate="firing"}
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The FCP is {{ $value | humanizePercentage }}, above α beyond chance.
          runbook: docs/monitoring.md#onlinescifcphigh

      # A freeze that a restart cures at once never shows in the metric, so the wait is short.
      - alert: OnlineSCIStreamFrozen
        expr: |
          max by (job, selection, stream) (onlinesci_frozen) == 1
          unless on (job, selection, stream)
            ALERTS{alertname="OnlineSCIStreamSilent", alertstate="firing"}
        for: 30s
        keep_firing_for: 2m
        labels: {severity: warning}
        annotations:
          summary: The threshold keeps the stream from selecting.
          runbook: docs/monitoring.md#onlinescistreamfrozen

      # Each partition has a budget of its own, so the worst counts. The wait outlasts FCPHigh's.
      - alert: OnlineSCIBudgetNearlySpent
        expr: |
          max by (job, selection, stream) (last_over_time(onlinesci_budget_spent[5m])) >= 0.8
          unless on (job, selection, stream) ALERTS{
            alertname=~"OnlineSCI(StreamSilent|StreamFrozen|FCPHigh|RecentFCPHigh)",
            alertstate="firing"}
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: The stream has spent {{ $value | humanizePercentage }} of its error budget.
          runbook: docs/monitoring.md#onlinescibudgetnearlyspent

  - name: onlinesci-join
    rules:
      - record: stream:onlinesci_selected:sum
        expr: |
          sum by (job, selection, stream) (
            max by (job, selection, stream, partition) (last_over_time(onlinesci_selected_total[5m])))
      - record: stream:onlinesci_labelled:sum
        expr: |
          sum by (job, stream) (
            max by (job, stream, partition) (last_over_time(onlinesci_labelled_total[5m])))

      # These two read their own last value, which is how a rule remembers: the selections at the
      # time of the last label, and when the tenth selection after it was made.
      - record: stream:onlinesci_selected:at_last_label
        expr: |
          stream:onlinesci_selected:at_last_label
            and on (job, stream) changes(stream:onlinesci_labelled:sum[5m]) == 0
          or stream:onlinesci_selected:sum
      - record: stream:onlinesci_unanswered:since
        expr: |
          (stream:onlinesci_unanswered:since or timestamp(stream:onlinesci_selected:sum))
          and stream:onlinesci_selected:sum - stream:onlinesci_selected:at_last_label >= 10

      # Twice the usual longest delay, and at least 15 minutes. Two days until a label has come.
      - record: job:onlinesci_label_patience:seconds
        expr: |
          clamp_min(2 * histogram_quantile(0.99, sum by (job, le) (max by (job, partition, le) (
            last_over_time(onlinesci_label_delay_seconds_bucket[5m])))) >= 0, 900)
          or 172800 * group by (job) (stream:onlinesci_selected:sum)

      # Under join.missing_label, the assumed labels count as labels, and only a partition's count
      # tells them from those that came. So there the deployment is judged as a whole.
      - record: partition:onlinesci_labelled:sum
        expr: |
          sum by (job, partition) (max by (job, stream, partition) (onlinesci_labelled_total))
            - max by (job, partition) (onlinesci_assumed_labels_total)
          or sum by (job, partition) (max by (job, stream, partition) (onlinesci_labelled_total))
      - record: job:onlinesci_joined:sum
        expr: sum by (job) (last_over_time(partition:onlinesci_labelled:sum[5m]))
      - record: job:onlinesci_assumed:sum
        expr: |
          sum by (job) (max by (job, partition) (last_over_time(onlinesci_assumed_labels_total[5m])))
      - record: job:onlinesci_unjoined:at_last_label
        expr: |
          job:onlinesci_unjoined:at_last_label and changes(job:onlinesci_joined:sum[5m]) == 0
          or job:onlinesci_assumed:sum
            + sum by (job) (max by (job, partition) (last_over_time(onlinesci_pending_events[5m])))

      # The second case counts the events that came after the last label, and have timed out. Labels
      # may be rare, so at their share until then, 14 must have been due among those. If that share
      # is right and labels come independently, none comes by chance once in a million.
      - alert: OnlineSCILabelsStopped
        expr: |
          time() - stream:onlinesci_unanswered:since
            > on (job) group_left job:onlinesci_label_patience:seconds
          or (job:onlinesci_assumed:sum - job:onlinesci_unjoined:at_last_label)
            * job:onlinesci_joined:sum
            / (job:onlinesci_joined:sum + job:onlinesci_unjoined:at_last_label) >= 14
          or job:onlinesci_assumed:sum >= 100 and job:onlinesci_joined:sum == 0
        labels: {severity: critical}
        annotations:
          summary: Sets go out, and no label has been joined for far longer than usual.
          runbook: docs/monitoring.md#onlinescilabelsstopped

      - record: partition:onlinesci_unmatched_labels:max
        expr: max by (job, partition) (onlinesci_parked_labels + onlinesci_orphan_labels_total)

      - alert: OnlineSCILabelsNotJoining
        expr: |
          partition:onlinesci_unmatched_labels:max
            - min_over_time(partition:onlinesci_unmatched_labels:max[6h])
          >= clamp_min(0.1 * (
            partition:onlinesci_labelled:sum - min_over_time(partition:onlinesci_labelled:sum[6h])
            or 0 * partition:onlinesci_unmatched_labels:max), 20)
        for: 15m
        keep_firing_for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} labels found no covariate in the last 6 hours."
          runbook: docs/monitoring.md#onlinescilabelsnotjoining

      # A transaction is aborted after its producer's transaction.timeout.ms: a minute by default.
      - alert: OnlineSCIInputHeldBack
        expr: max by (job, input) (onlinesci_held_back_seconds) > 300
        keep_firing_for: 2m
        labels: {severity: warning}
        annotations:
          summary: An open transaction has held the input back for {{ $value | humanizeDuration }}.
          runbook: docs/monitoring.md#onlinesciinputheldback

      # Not `increase`, which misses what happens between one owner's last scrape and the next's first.
      - alert: OnlineSCIDeadLetters
        expr: |
          sum by (job, reason) (
              max by (job, partition, reason) (max_over_time(onlinesci_dead_letters_total[15m]))
            - min by (job, partition, reason) (min_over_time(onlinesci_dead_letters_total[15m]))
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} dead letters in the last 15 minutes."
          runbook: docs/monitoring.md#onlinescideadletters

  - name: onlinesci-workers
    rules:
      - record: partition:onlinesci_processed:sum
        expr: |
          sum by (job, partition) (
            max by (job, stream, partition) (onlinesci_events_total + onlinesci_labelled_total))

      # The copier's partitions are not the join's, so its lag is taken whole, as "sources".
      - record: partition:onlinesci_lag_records:sum
        expr: |
          sum by (job, partition) (
            max by (job, partition, input) (onlinesci_lag_records{input!~"source_.*"}))
          or label_replace(
            sum by (job) (max by (job, partition, input) (onlinesci_lag_records{input=~"source_.*"})),
            "partition", "sources", "", "")

      - record: partition:onlinesci_processed:increase5m
        expr: partition:onlinesci_processed:sum - min_over_time(partition:onlinesci_processed:sum[5m])

      # More than five minutes of work behind, whatever the volume.
      - alert: OnlineSCILagHigh
        expr: |
          partition:onlinesci_lag_records:sum > 100
          unless partition:onlinesci_lag_records:sum <= (
            partition:onlinesci_processed:increase5m
            or label_replace(
              sum by (job) (partition:onlinesci_processed:increase5m), "partition", "sources", "", ""))
        for: 10m
        keep_firing_for: 2m
        labels: {severity: warning}
        annotations:
          summary: The partition is {{ $value | humanize }} records behind.
          runbook: docs/monitoring.md#onlinescilaghigh

      - alert: OnlineSCIWorkerDown
        expr: up{job=~"onlinesci.*"} unless onlinesci_ready == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The worker does not answer, or is not ready.
          runbook: docs/monitoring.md#onlinesciworkerdown

      # Service discovery forgets a worker that is gone, and `up` goes with it.
      - alert: OnlineSCINoWorker
        expr: |
          group by (job) (last_over_time(up{job=~"onlinesci.*"}[1d]))
            unless on (job) onlinesci_partitions > 0
          or absent_over_time(up{job=~"onlinesci.*"}[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is processing, so no set goes out.
          runbook: docs/monitoring.md#onlinescinoworker

  # Of `onlinesci alerts`, under a job whose name does not start with "onlinesci".
  - name: onlinesci-alerts
    rules:
      # The counter starts at 0 with the process, but can rise before its first scrape, which
      # `increase` misses. All that a young process has counted is recent.
      - alert: OnlineSCIAlertsUndelivered
        expr: |
          group by (job, receiver) (
            increase(onlinesci_alerts_undelivered_total[15m]) > 0
            or onlinesci_alerts_undelivered_total > 0
              and on (job, instance) time() - process_start_time_seconds < 900)
        labels: {severity: critical}
        annotations:
          summary: An alert for {{ $labels.receiver }} was given up in the last 15 minutes.
          runbook: docs/monitoring.md#onlinescialertsundelivered

      # Any instance will do that does not keep dying. The job is known by its metrics or its name.
      - alert: OnlineSCIAlertsDown
        expr: |
          group by (job) (last_over_time(onlinesci_alerts_sets_total[1d]) or up{job="alerts"} == 0)
          unless on (job) (onlinesci_alerts_sets_total
            unless on (job, instance) changes(process_start_time_seconds[15m]) >= 4)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The alert application is down or keeps dying, so nobody is warned.
          runbook: docs/monitoring.md#onlinescialertsdown

      - alert: OnlineSCIAlertsLate
        expr: max by (job) (onlinesci_alerts_behind_seconds) > 600
        keep_firing_for: 15m  # the gauge starts at 0 with the process
        labels: {severity: critical}
        annotations:
          summary: The alert application is {{ $value | humanizeDuration }} behind.
          runbook: docs/monitoring.md#onlinescialertslate

      - alert: OnlineSCIAlertsUnreadable
        expr: |
          group by (job) (
            increase(onlinesci_alerts_unreadable_total[15m]) > 0
            or onlinesci_alerts_unreadable_total > 0
              and on (job, instance) time() - process_start_time_seconds < 900)
        labels: {severity: critical}
        annotations:
          summary: The alert application could not read a set in the last 15 minutes.
          runbook: docs/monitoring.md#onlinescialertsunreadable
