# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: the recent FCP is judged against chance
    interval: 1m
    input_series:
      # At α = 0.1, the limit on 500 settlements lies between 88 and 89 errors.
      - {series: 'onlinesci_recent_settled{job="j", stream="high", partition="0"}', values: 500x9}
      - {series: 'onlinesci_recent_errors{job="j", stream="high", partition="0"}', values: 89x9}
      - {series: 'onlinesci_alpha{job="j", stream="high", partition="0"}', values: 0.1x9}
      - {series: 'onlinesci_recent_settled{job="j", stream="unlucky", partition="0"}', values: 500x9}
      - {series: 'onlinesci_recent_errors{job="j", stream="unlucky", partition="0"}', values: 88x9}
      - {series: 'onlinesci_alpha{job="j", stream="unlucky", partition="0"}', values: 0.1x9}
      - {series: 'onlinesci_recent_settled{job="j", stream="all", partition="0"}', values: 100x9}
      - {series: 'onlinesci_recent_errors{job="j", stream="all", partition="0"}', values: 100x9}
      - {series: 'onlinesci_alpha{job="j", stream="all", partition="0"}', values: 0.1x9}
      - {series: 'onlinesci_recent_settled{job="j", stream="low", partition="0"}', values: 500x9}
      - {series: 'onlinesci_recent_errors{job="j", stream="low", partition="0"}', values: 1x9}
      - {series: 'onlinesci_alpha{job="j", stream="low", partition="0"}', values: 0.1x9}
    alert_rule_test:
      - {eval_time: 4m, alertname: OnlineSCIRecentFCPHigh}
      - eval_time: 6m
        alertname: OnlineSCIRecentFCPHigh
        exp_alerts:
          - exp_labels: {job: j, stream: high, window: recent, severity: critical}
            exp_annotations:
              summary: The recent FCP is 17.8%, above α beyond chance.
              runbook: docs/monitoring.md#onlinescirecentfcphigh
          - exp_labels: {job: j, stream: all, window: recent, severity: critical}
            exp_annotations:
              summary: The recent FCP is 100%, above α beyond chance.
              runbook: docs/monitoring.md#onlinescirecentfcphigh

  - name: a healthy stream with few selections raises nothing
    interval: 1m
    input_series:
      # Three errors in eight settlements, and a ninth selection whose label never comes.
      - {series: 'up{job="onlinesci", instance="a"}', values: 1x60}
      - {series: 'onlinesci_ready{job="onlinesci", instance="a"}', values: 1x60}
      - {series: 'onlinesci_partitions{job="onlinesci", instance="a"}', values: 1x60}
      - {series: 'onlinesci_alpha{job="onlinesci", stream="s", partition="0"}', values: 0.1x60}
      - {series: 'onlinesci_frozen{job="onlinesci", stream="s", partition="0"}', values: 0x60}
      - {series: 'onlinesci_silent{job="onlinesci", stream="s", partition="0"}', values: 0x60}
      - {series: 'onlinesci_budget_spent{job="onlinesci", stream="s", partition="0"}', values: 0.36x60}
      - {series: 'onlinesci_events_total{job="onlinesci", stream="s", partition="0"}', values: 900+9x60}
      - {series: 'onlinesci_selected_total{job="onlinesci", stream="s", partition="0"}', values: 8x9 9x50}
      - {series: 'onlinesci_labelled_total{job="onlinesci", stream="s", partition="0"}', values: 8x60}
      - {series: 'onlinesci_settled_total{job="onlinesci", stream="s", partition="0"}', values: 8x60}
      - {series: 'onlinesci_errors_total{job="onlinesci", stream="s", partition="0"}', values: 3x60}
      - {series: 'onlinesci_recent_settled{job="onlinesci", stream="s", partition="0"}', values: 8x60}
      - {series: 'onlinesci_recent_errors{job="onlinesci", stream="s", partition="0"}', values: 3x60}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="onlinesci", partition="0", le="1.0"}', values: 8x60}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="onlinesci", partition="0", le="+Inf"}', values: 8x60}
      - {series: 'onlinesci_lag_records{job="onlinesci", partition="0", input="labels"}', values: 1x60}
      # A threshold that is still on its way up: the first twenty sets all miss.
      - {series: 'onlinesci_alpha{job="onlinesci", stream="new", partition="0"}', values: 0.1x60}
      - {series: 'onlinesci_recent_settled{job="onlinesci", stream="new", partition="0"}', values: 0x9 20x50}
      - {series: 'onlinesci_recent_errors{job="onlinesci", stream="new", partition="0"}', values: 0x9 20x50}
    promql_expr_test:
      - {eval_time: 1h, expr: 'count_over_time(ALERTS[1h])'}

  - name: shards are summed, and a partition on two workers counts once
    interval: 1m
    input_series:
      # Neither shard is beyond chance alone. Partition 1 moves from a to b, and both show it.
      - {series: 'onlinesci_recent_settled{job="j", stream="s", partition="0", instance="a"}', values: 500x9}
      - {series: 'onlinesci_recent_errors{job="j", stream="s", partition="0", instance="a"}', values: 80x9}
      - {series: 'onlinesci_recent_settled{job="j", stream="s", partition="1", instance="a"}', values: 100x9}
      - {series: 'onlinesci_recent_errors{job="j", stream="s", partition="1", instance="a"}', values: 25x9}
      - {series: 'onlinesci_recent_settled{job="j", stream="s", partition="1", instance="b"}', values: _x3 100x6}
      - {series: 'onlinesci_recent_errors{job="j", stream="s", partition="1", instance="b"}', values: _x3 25x6}
      - {series: 'onlinesci_alpha{job="j", stream="s", partition="0", instance="a"}', values: 0.1x9}
    alert_rule_test:
      - eval_time: 6m
        alertname: OnlineSCIRecentFCPHigh
        exp_alerts:
          - exp_labels: {job: j, stream: s, window: recent, severity: critical}
            exp_annotations:
              summary: The recent FCP is 17.5%, above α beyond chance.
              runbook: docs/monitoring.md#onlinescirecentfcphigh

  - name: a small excess shows over a long run, even while the partition moves
    interval: 1m
    input_series:
      - {series: 'onlinesci_settled_total{job="j", stream="s", partition="0", instance="a"}', values: 9110x7 stale}
      - {series: 'onlinesci_errors_total{job="j", stream="s", partition="0", instance="a"}', values: 313x7 stale}
      - {series: 'onlinesci_settled_total{job="j", stream="s", partition="0", instance="b"}', values: _x10 9110x9}
      - {series: 'onlinesci_errors_total{job="j", stream="s", partition="0", instance="b"}', values: _x10 313x9}
      - {series: 'onlinesci_alpha{job="j", stream="s", partition="0"}', values: 0.02x19}
      - {series: 'onlinesci_settled_total{job="j", stream="unlucky", partition="0"}', values: 9110x19}
      - {series: 'onlinesci_errors_total{job="j", stream="unlucky", partition="0"}', values: 270x19}
      - {series: 'onlinesci_alpha{job="j", stream="unlucky", partition="0"}', values: 0.02x19}
    alert_rule_test:
      - eval_time: 16m
        alertname: OnlineSCIFCPHigh
        exp_alerts:
          - exp_labels: {job: j, stream: s, window: lifetime, severity: warning}
            exp_annotations:
              summary: The FCP is 3.436%, above α beyond chance.
              runbook: docs/monitoring.md#onlinescifcphigh

  - name: one frozen shard is enough, and the alert ends with the freeze
    interval: 1m
    input_series:
      - {series: 'onlinesci_frozen{job="j", stream="s", partition="0"}', values: 0x9}
      - {series: 'onlinesci_frozen{job="j", stream="s", partition="1"}', values: 0 1 1 1 0x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: OnlineSCIStreamFrozen}
      - eval_time: 2m
        alertname: OnlineSCIStreamFrozen
        exp_alerts:
          - exp_labels: {job: j, stream: s, severity: warning}
            exp_annotations:
              summary: The threshold keeps the stream from selecting.
              runbook: docs/monitoring.md#onlinescistreamfrozen
      - {eval_time: 8m, alertname: OnlineSCIStreamFrozen}

  - name: a silent stream raises one warning, which outlasts its short returns
    interval: 1m
    input_series:
      # Frozen, out of budget and above α over its run, all for one cause. It tries again at 21.
      - {series: 'onlinesci_silent{job="j", stream="s", partition="0"}', values: 1x20 0x4 1x14 0x29}
      - {series: 'onlinesci_silent{job="j", stream="s", partition="1"}', values: 0x70}
      - {series: 'onlinesci_frozen{job="j", stream="s", partition="0"}', values: 1x40 0x29}
      - {series: 'onlinesci_budget_spent{job="j", stream="s", partition="0"}', values: 1.1x20 0.98x4 1.1x14 0.5x29}
      - {series: 'onlinesci_settled_total{job="j", stream="s", partition="0"}', values: 200x40 2000x29}
      - {series: 'onlinesci_errors_total{job="j", stream="s", partition="0"}', values: 120x40 220x29}
      - {series: 'onlinesci_alpha{job="j", stream="s", partition="0"}', values: 0.1x70}
    alert_rule_test:
      - eval_time: 24m
        alertname: OnlineSCIStreamSilent
        exp_alerts:
          - exp_labels: {job: j, stream: s, severity: warning}
            exp_annotations:
              summary: The stream holds back its sets, because its model cannot reach α.
              runbook: docs/monitoring.md#onlinescistreamsilent
      - {eval_time: 60m, alertname: OnlineSCIStreamSilent}
    promql_expr_test:
      - eval_time: 70m
        expr: group by (alertname) (count_over_time(ALERTS{job="j", alertstate="firing"}[71m]))
        exp_samples: [{labels: '{alertname="OnlineSCIStreamSilent"}', value: 1}]

  - name: the worst partition's budget counts, once it has stayed nearly spent
    interval: 1m
    input_series:
      # Partition 1 of "low" has no owner at minutes 9 and 10.
      - {series: 'onlinesci_budget_spent{job="j", stream="low", partition="0"}', values: 0x40}
      - {series: 'onlinesci_budget_spent{job="j", stream="low", partition="1", instance="a"}', values: 0.8x8 stale}
      - {series: 'onlinesci_budget_spent{job="j", stream="low", partition="1", instance="b"}', values: _x11 0.8x19 0.3x9}
      - {series: 'onlinesci_budget_spent{job="j", stream="halves", partition="0"}', values: 0.79x40}
      - {series: 'onlinesci_budget_spent{job="j", stream="halves", partition="1"}', values: 0.79x40}
      - {series: 'onlinesci_budget_spent{job="j", stream="spell", partition="0"}', values: 0x9 0.95x14 0.5x15}
      - {series: 'onlinesci_budget_spent{job="j", stream="none", partition="0"}', values: NaN+0x40}
      # Another stream's silence hides nothing, and a stream that pages needs no warning too.
      - {series: 'onlinesci_silent{job="j", stream="other", partition="0"}', values: 1x40}
      - {series: 'onlinesci_budget_spent{job="j", stream="paged", partition="0"}', values: 0.9x40}
      - {series: 'onlinesci_recent_settled{job="j", stream="paged", partition="0"}', values: 500x40}
      - {series: 'onlinesci_recent_errors{job="j", stream="paged", partition="0"}', values: 99x40}
      - {series: 'onlinesci_alpha{job="j", stream="paged", partition="0"}', values: 0.1x40}
    alert_rule_test:
      - {eval_time: 19m, alertname: OnlineSCIBudgetNearlySpent}
      - eval_time: 22m
        alertname: OnlineSCIBudgetNearlySpent
        exp_alerts:
          - exp_labels: {job: j, stream: low, severity: warning}
            exp_annotations:
              summary: The stream has spent 80% of its error budget.
              runbook: docs/monitoring.md#onlinescibudgetnearlyspent
      - {eval_time: 32m, alertname: OnlineSCIBudgetNearlySpent}

  - name: labels have stopped when they are far later than usual
    interval: 1m
    input_series:
      # Labels stop at minute 10. In "fast" they usually take a second, and come back at 51.
      - {series: 'onlinesci_selected_total{job="fast", stream="s", partition="0"}', values: 0+5x60}
      - {series: 'onlinesci_labelled_total{job="fast", stream="s", partition="0"}', values: 0+5x10 50x39 255+5x9}
      - {series: 'onlinesci_selected_total{job="fast", stream="quiet", partition="0"}', values: 70x60}
      - {series: 'onlinesci_labelled_total{job="fast", stream="quiet", partition="0"}', values: 50x60}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="fast", partition="0", le="1.0"}', values: 50x60}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="fast", partition="0", le="+Inf"}', values: 50x60}
      - {series: 'onlinesci_selected_total{job="daily", stream="s", partition="0"}', values: 0+5x60}
      - {series: 'onlinesci_labelled_total{job="daily", stream="s", partition="0"}', values: 0+5x10 50x49}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="daily", partition="0", le="86400.0"}', values: 50x60}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="daily", partition="0", le="+Inf"}', values: 50x60}
    alert_rule_test:
      - {eval_time: 29m, alertname: OnlineSCILabelsStopped}
      - eval_time: 45m
        alertname: OnlineSCILabelsStopped
        exp_alerts:
          - exp_labels: {job: fast, stream: s, severity: critical}
            exp_annotations: &stopped
              summary: Sets go out, and no label has been joined for far longer than usual.
              runbook: docs/monitoring.md#onlinescilabelsstopped
      - {eval_time: 52m, alertname: OnlineSCILabelsStopped}

  - name: assumed labels do not hide that labels have stopped
    interval: 1m
    input_series:
      # One event in ten gets a label at once, and the others time out after 10 minutes.
      - {series: 'onlinesci_labelled_total{job="alive", stream="s", partition="0"}', values: 1000+100x60}
      - {series: 'onlinesci_assumed_labels_total{job="alive", partition="0"}', values: 900+90x60}
      - {series: 'onlinesci_pending_events{job="alive", partition="0"}', values: 900x60}
      # No label comes from minute 10 to 50.
      - {series: 'onlinesci_labelled_total{job="dead", stream="s", partition="0"}', values: 1000+100x10 2090+90x9 3000+100x29 6010+110x9}
      - {series: 'onlinesci_assumed_labels_total{job="dead", partition="0"}', values: 900+90x20 2800+100x39}
      - {series: 'onlinesci_pending_events{job="dead", partition="0"}', values: 900x10 910+10x9 1000x29 990-10x9}
      # The events end too, and those that wait time out.
      - {series: 'onlinesci_labelled_total{job="ended", stream="s", partition="0"}', values: 1000+100x10 2090+90x9 2900x39}
      - {series: 'onlinesci_assumed_labels_total{job="ended", partition="0"}', values: 900+90x20 2700x39}
      - {series: 'onlinesci_pending_events{job="ended", partition="0"}', values: 900x10 810-90x9 0x39}
      # One in a thousand came, so that few are due.
      - {series: 'onlinesci_labelled_total{job="rare", stream="s", partition="0"}', values: 10000+50x60}
      - {series: 'onlinesci_assumed_labels_total{job="rare", partition="0"}', values: 9990+50x60}
      - {series: 'onlinesci_pending_events{job="rare", partition="0"}', values: 500x60}
      - {series: 'onlinesci_labelled_total{job="never", stream="s", partition="0"}', values: 0x10 100+100x49}
      - {series: 'onlinesci_assumed_labels_total{job="never", partition="0"}', values: 0x10 100+100x49}
      - {series: 'onlinesci_pending_events{job="never", partition="0"}', values: 0+100x10 1000x49}
    alert_rule_test:
      - {eval_time: 10m, alertname: OnlineSCILabelsStopped}
      - eval_time: 21m
        alertname: OnlineSCILabelsStopped
        exp_alerts: &never
          - {exp_labels: {job: never, severity: critical}, exp_annotations: *stopped}
      - eval_time: 30m
        alertname: OnlineSCILabelsStopped
        exp_alerts:
          - {exp_labels: {job: dead, severity: critical}, exp_annotations: *stopped}
          - {exp_labels: {job: never, severity: critical}, exp_annotations: *stopped}
      - {eval_time: 53m, alertname: OnlineSCILabelsStopped, exp_alerts: *never}

  - name: a deployment that has never had a label gets two days
    interval: 1m
    input_series:
      - {series: 'onlinesci_selected_total{job="j", stream="s", partition="0"}', values: 0 20x30}
      - {series: 'onlinesci_labelled_total{job="j", stream="s", partition="0"}', values: 0x30}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="j", partition="0", le="1.0"}', values: 0x30}
      - {series: 'onlinesci_label_delay_seconds_bucket{job="j", partition="0", le="+Inf"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 30m, alertname: OnlineSCILabelsStopped}
    promql_expr_test:
      - eval_time: 30m
        expr: job:onlinesci_label_patience:seconds / 86400
        exp_samples: [{labels: '{job="j"}', value: 2}]

  - name: labels that find no covariate
    interval: 1m
    input_series:
      # In 0 no covariate ever comes. In 1 a few labels in many are orphans. In 2 they come early.
      - {series: 'onlinesci_parked_labels{job="j", partition="0"}', values: 0+10x30}
      - {series: 'onlinesci_orphan_labels_total{job="j", partition="0"}', values: 0x30}
      - {series: 'onlinesci_parked_labels{job="j", partition="1"}', values: 40x30}
      - {series: 'onlinesci_orphan_labels_total{job="j", partition="1"}', values: 900+10x30}
      - {series: 'onlinesci_labelled_total{job="j", stream="s", partition="1"}', values: 0+1000x30}
      - {series: 'onlinesci_parked_labels{job="j", partition="2"}', values: 0 50x9 0x19}
      - {series: 'onlinesci_orphan_labels_total{job="j", partition="2"}', values: 0x30}
      # In 3 half of them miss, as under two different partitioners.
      - {series: 'onlinesci_parked_labels{job="j", partition="3"}', values: 500x30}
      - {series: 'onlinesci_orphan_labels_total{job="j", partition="3"}', values: 0+50x30}
      - {series: 'onlinesci_labelled_total{job="j", stream="s", partition="3"}', values: 0+50x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: OnlineSCILabelsNotJoining}
      - eval_time: 20m
        alertname: OnlineSCILabelsNotJoining
        exp_alerts:
          - exp_labels: {job: j, partition: "0", severity: warning}
            exp_annotations:
              summary: 200 labels found no covariate in the last 6 hours.
              runbook: docs/monitoring.md#onlinescilabelsnotjoining
          - exp_labels: {job: j, partition: "3", severity: warning}
            exp_annotations:
              summary: 1000 labels found no covariate in the last 6 hours.
              runbook: docs/monitoring.md#onlinescilabelsnotjoining

  - name: new dead letters count, and old ones that move with their partition do not
    interval: 1m
    input_series:
      - {series: 'onlinesci_dead_letters_total{job="j", partition="0", reason="bad_id", instance="a"}', values: 7x4 stale}
      - {series: 'onlinesci_dead_letters_total{job="j", partition="0", reason="bad_id", instance="b"}', values: _x6 7x24}
      - {series: 'onlinesci_dead_letters_total{job="j", partition="0", reason="malformed", instance="a"}', values: 0x4 stale}
      - {series: 'onlinesci_dead_letters_total{job="j", partition="0", reason="malformed", instance="b"}', values: _x6 3x24}
    alert_rule_test:
      - eval_time: 7m
        alertname: OnlineSCIDeadLetters
        exp_alerts:
          - exp_labels: {job: j, reason: malformed, severity: warning}
            exp_annotations:
              summary: 3 dead letters in the last 15 minutes.
              runbook: docs/monitoring.md#onlinescideadletters
      - {eval_time: 25m, alertname: OnlineSCIDeadLetters}

  - name: lag is measured against the partition's own pace
    interval: 1m
    input_series:
      - {series: 'onlinesci_lag_records{job="j", partition="0", input="covariates"}', values: 50000x15}
      - {series: 'onlinesci_events_total{job="j", stream="fast", partition="0"}', values: 0+1000000x15}
      - {series: 'onlinesci_labelled_total{job="j", stream="fast", partition="0"}', values: 0x15}
      - {series: 'onlinesci_lag_records{job="j", partition="1", input="covariates"}', values: 400x15}
      - {series: 'onlinesci_lag_records{job="j", partition="1", input="labels"}', values: 400x15}
      - {series: 'onlinesci_events_total{job="j", stream="slow", partition="1"}', values: 0+10x15}
      - {series: 'onlinesci_labelled_total{job="j", stream="slow", partition="1"}', values: 0+10x15}
    alert_rule_test:
      - eval_time: 12m
        alertname: OnlineSCILagHigh
        exp_alerts:
          - exp_labels: {job: j, partition: "1", severity: warning}
            exp_annotations:
              summary: The partition is 800 records behind.
              runbook: docs/monitoring.md#onlinescilaghigh

  - name: the copier's lag is measured against the pace of the whole join
    interval: 1m
    input_series:
      - {series: 'onlinesci_lag_records{job="well", partition="3", input="source_labels"}', values: 500x15}
      - {series: 'onlinesci_events_total{job="well", stream="s", partition="0"}', values: 0+1000x15}
      - {series: 'onlinesci_labelled_total{job="well", stream="s", partition="0"}', values: 0x15}
      - {series: 'onlinesci_lag_records{job="j", partition="3", input="source_labels"}', values: 500x15}
    alert_rule_test:
      - eval_time: 12m
        alertname: OnlineSCILagHigh
        exp_alerts:
          - exp_labels: {job: j, partition: sources, severity: warning}
            exp_annotations:
              summary: The partition is 500 records behind.
              runbook: docs/monitoring.md#onlinescilaghigh

  - name: workers that are down or not ready, and then none at all
    interval: 1m
    input_series:
      - {series: 'up{job="onlinesci", instance="dead"}', values: 0x9 stale}
      - {series: 'up{job="onlinesci", instance="waiting"}', values: 1x9 stale}
      - {series: 'onlinesci_ready{job="onlinesci", instance="waiting"}', values: 0x9 stale}
      - {series: 'up{job="onlinesci", instance="well"}', values: 1x9 stale}
      - {series: 'onlinesci_ready{job="onlinesci", instance="well"}', values: 1x9 stale}
      - {series: 'onlinesci_partitions{job="onlinesci", instance="well"}', values: 4x9 stale}
      - {series: 'up{job="something-else", instance="dead"}', values: 0x15}
    alert_rule_test:
      - eval_time: 6m
        alertname: OnlineSCIWorkerDown
        exp_alerts:
          - exp_labels: {job: onlinesci, instance: dead, severity: warning}
            exp_annotations: &down
              summary: The worker does not answer, or is not ready.
              runbook: docs/monitoring.md#onlinesciworkerdown
          - exp_labels: {job: onlinesci, instance: waiting, severity: warning}
            exp_annotations: *down
      - {eval_time: 9m, alertname: OnlineSCINoWorker}
      - eval_time: 13m
        alertname: OnlineSCINoWorker
        exp_alerts:
          - exp_labels: {job: onlinesci, severity: critical}
            exp_annotations: &none
              summary: No worker is processing, so no set goes out.
              runbook: docs/monitoring.md#onlinescinoworker

  - name: an open transaction holds the labels back, and a short one the covariates
    interval: 1m
    input_series:
      - {series: 'onlinesci_held_back_seconds{job="j", partition="0", input="labels"}', values: 0+60x7 0x9}
      - {series: 'onlinesci_held_back_seconds{job="j", partition="0", input="covariates"}', values: 20x16}
    alert_rule_test:
      - {eval_time: 5m, alertname: OnlineSCIInputHeldBack}
      - eval_time: 6m
        alertname: OnlineSCIInputHeldBack
        exp_alerts:
          - exp_labels: {job: j, input: labels, severity: warning}
            exp_annotations:
              summary: An open transaction has held the input back for 6m 0s.
              runbook: docs/monitoring.md#onlinesciinputheldback
      - {eval_time: 12m, alertname: OnlineSCIInputHeldBack}

  - name: no worker was ever found
    interval: 1m
    alert_rule_test:
      - eval_time: 3m
        alertname: OnlineSCINoWorker
        exp_alerts:
          - {exp_labels: {severity: critical}, exp_annotations: *none}

  - name: a receiver's first undelivered alert, and no worker's rule on the alerts' job
    interval: 1m
    input_series:
      - {series: 'up{job="onlinesci", instance="w"}', values: 1x40}
      - {series: 'onlinesci_ready{job="onlinesci", instance="w"}', values: 1x40}
      - {series: 'onlinesci_partitions{job="onlinesci", instance="w"}', values: 4x40}
      - {series: 'up{job="alerts", instance="a"}', values: 1x40}
      - {series: 'onlinesci_alerts_sets_total{job="alerts", instance="a"}', values: 7x40}
      - {series: 'process_start_time_seconds{job="alerts", instance="a"}', values: 0x40}
      - {series: 'onlinesci_alerts_undelivered_total{job="alerts", instance="a", receiver="slack"}', values: 0x19 1x20}
      - {series: 'onlinesci_alerts_undelivered_total{job="alerts", instance="a", receiver="mail"}', values: 0x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m}
      - {expr: ALERTS, eval_time: 36m}
    alert_rule_test:
      - eval_time: 20m
        alertname: OnlineSCIAlertsUndelivered
        exp_alerts: &undelivered
          - exp_labels: {job: alerts, receiver: slack, severity: critical}
            exp_annotations:
              summary: An alert for slack was given up in the last 15 minutes.
              runbook: docs/monitoring.md#onlinescialertsundelivered

  - name: alerts given up before the first scrape, and long before it
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="alerts", instance="new"}', values: _x19 1190x20}
      - {series: 'onlinesci_alerts_undelivered_total{job="alerts", instance="new", receiver="slack"}', values: _x19 2x20}
      - {series: 'process_start_time_seconds{job="alerts", instance="old"}', values: _x19 0x20}
      - {series: 'onlinesci_alerts_undelivered_total{job="alerts", instance="old", receiver="mail"}', values: _x19 2x20}
    alert_rule_test:
      - {eval_time: 21m, alertname: OnlineSCIAlertsUndelivered, exp_alerts: *undelivered}
      - {eval_time: 36m, alertname: OnlineSCIAlertsUndelivered}

  - name: the alert application stops, is replaced, never starts or keeps dying
    interval: 1m
    input_series:
      - {series: 'onlinesci_alerts_sets_total{job="gone", instance="a"}', values: 7x9 stale}
      - {series: 'onlinesci_alerts_sets_total{job="replaced", instance="a"}', values: 7x9 stale}
      - {series: 'onlinesci_alerts_sets_total{job="replaced", instance="b"}', values: _x11 0x60}
      - {series: 'up{job="alerts", instance="a"}', values: _x20 0x50}
      - {series: 'onlinesci_alerts_sets_total{job="dying", instance="a"}', values: 0x70}
      - {series: 'process_start_time_seconds{job="dying", instance="a"}', values: 0x20 1200+60x50}
    alert_rule_test:
      - {eval_time: 11m, alertname: OnlineSCIAlertsDown}
      - eval_time: 60m
        alertname: OnlineSCIAlertsDown
        exp_alerts:
          - exp_labels: {job: gone, severity: critical}
            exp_annotations: &silence
              summary: The alert application is down or keeps dying, so nobody is warned.
              runbook: docs/monitoring.md#onlinescialertsdown
          - {exp_labels: {job: alerts, severity: critical}, exp_annotations: *silence}
          - {exp_labels: {job: dying, severity: critical}, exp_annotations: *silence}

  - name: the alert application answers, and is stuck or cannot read the sets
    interval: 1m
    input_series:
      - {series: 'onlinesci_alerts_behind_seconds{job="stuck", instance="a"}', values: 0+60x12 9x30}
      - {series: 'onlinesci_alerts_behind_seconds{job="well", instance="a"}', values: 19x40}
      - {series: 'onlinesci_alerts_unreadable_total{job="well", instance="a"}', values: 0x40}
      - {series: 'onlinesci_alerts_unreadable_total{job="other", instance="a"}', values: 0x9 3x30}
    alert_rule_test:
      - {eval_time: 10m, alertname: OnlineSCIAlertsLate}
      - eval_time: 12m
        alertname: OnlineSCIAlertsLate
        exp_alerts:
          - exp_labels: {job: stuck, severity: critical}
            exp_annotations:
              summary: The alert application is 12m 0s behind.
              runbook: docs/monitoring.md#onlinescialertslate
      - {eval_time: 30m, alertname: OnlineSCIAlertsLate}
      - eval_time: 12m
        alertname: OnlineSCIAlertsUnreadable
        exp_alerts:
          - exp_labels: {job: other, severity: critical}
            exp_annotations:
              summary: The alert application could not read a set in the last 15 minutes.
              runbook: docs/monitoring.md#onlinescialertsunreadable
      - {eval_time: 30m, alertname: OnlineSCIAlertsUnreadable}

  - name: a deployment without the alert application raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="onlinesci", instance="w"}', values: 1x20}
      - {series: 'onlinesci_ready{job="onlinesci", instance="w"}', values: 1x20}
      - {series: 'onlinesci_partitions{job="onlinesci", instance="w"}', values: 4x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m}
