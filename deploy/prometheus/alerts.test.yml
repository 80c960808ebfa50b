# promtool test rules. Each alert is quiet at one time, and later fires for exactly the series listed.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: "RewardsGatewayDown: one gateway is enough"
    interval: 1m
    input_series:
      - series: rewards_store_up{instance="a"}
        values: 1x2 stale
      - series: rewards_store_up{instance="b"}
        values: 1x10 stale
    alert_rule_test:
      - {alertname: RewardsGatewayDown, eval_time: 10m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsGatewayDown", alertstate="firing"}
        eval_time: 15m
        exp_samples:
          - labels: ALERTS{alertname="RewardsGatewayDown", alertstate="firing", severity="page"}
            value: 1

  - name: "RewardsStoreDown: one gateway without the store counts"
    interval: 1m
    input_series:
      - series: rewards_store_up{instance="a"}
        values: 1x20
      - series: rewards_store_up{instance="b"}
        values: 1x5 0x15
    alert_rule_test:
      - {alertname: RewardsStoreDown, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsStoreDown", alertstate="firing"}
        eval_time: 10m
        exp_samples:
          - labels: ALERTS{alertname="RewardsStoreDown", alertstate="firing", severity="page"}
            value: 1

  - name: "RewardsStoreOld: at once"
    interval: 1m
    input_series:
      - series: rewards_store_old{instance="a"}
        values: 0x5 1x5
    alert_rule_test:
      - {alertname: RewardsStoreOld, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsStoreOld", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: ALERTS{alertname="RewardsStoreOld", alertstate="firing", severity="page"}
            value: 1

  - name: "RewardsStoreNearlyFull: a short peak does not count"
    interval: 1m
    input_series:
      - series: rewards_store_memory_used_bytes{instance="a"}
        values: 90x5 70x20 80x30
      - series: rewards_store_memory_limit_bytes{instance="a"}
        values: 100x60
    alert_rule_test:
      - {alertname: RewardsStoreNearlyFull, eval_time: 25m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsStoreNearlyFull", alertstate="firing"}
        eval_time: 50m
        exp_samples:
          - labels: ALERTS{alertname="RewardsStoreNearlyFull", alertstate="firing", severity="ticket"}
            value: 1

  - name: "RewardsKeyFileMissing: at once"
    interval: 1m
    input_series:
      - series: rewards_key_file_missing{instance="a"}
        values: 0x5 1x5
    alert_rule_test:
      - {alertname: RewardsKeyFileMissing, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsKeyFileMissing", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: ALERTS{alertname="RewardsKeyFileMissing", alertstate="firing", severity="page"}
            value: 1

  - name: "RewardsBackupLate: by the copy's own schedule"
    interval: 1m
    input_series:
      - series: rewards_backup_age_seconds{instance="a"}
        values: 0+60x40
      - series: rewards_backup_max_age_seconds{instance="a"}
        values: 1500x40
    alert_rule_test:
      - {alertname: RewardsBackupLate, eval_time: 28m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsBackupLate", alertstate="firing"}
        eval_time: 35m
        exp_samples:
          - labels: ALERTS{alertname="RewardsBackupLate", alertstate="firing", severity="page"}
            value: 1

  - name: "RewardsRequestsFailing: callers' mistakes and probes do not count"
    interval: 1m
    input_series:
      - series: rewards_http_requests_total{method="GET", route="/v1/programmes", status="200"}
        values: 0+9x30
      - series: rewards_http_requests_total{method="GET", route="/v1/programmes", status="503"}
        values: 0+1x30
      - series: rewards_http_requests_total{method="GET", route="/v1/other", status="422"}
        values: 0+9x30
      - series: rewards_http_requests_total{method="GET", route="/readyz", status="503"}
        values: 0+9x30
    alert_rule_test:
      - {alertname: RewardsRequestsFailing, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsRequestsFailing", alertstate="firing"}
        eval_time: 20m
        exp_samples:
          - labels: ALERTS{alertname="RewardsRequestsFailing", alertstate="firing", method="GET", route="/v1/programmes", severity="page"}
            value: 1

  - name: "RewardsProviderFailing: a refusal is an answer"
    interval: 1m
    input_series:
      - series: rewards_provider_calls_total{connection="sick", outcome="ok"}
        values: 0+7x30
      - series: rewards_provider_calls_total{connection="sick", outcome="unknown"}
        values: 0+3x30
      - series: rewards_provider_calls_total{connection="well", outcome="refused"}
        values: 0+9x30
    alert_rule_test:
      - {alertname: RewardsProviderFailing, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsProviderFailing", alertstate="firing"}
        eval_time: 20m
        exp_samples:
          - labels: ALERTS{alertname="RewardsProviderFailing", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsProviderSlow: only the slow connection is named"
    interval: 1m
    input_series:
      - series: rewards_provider_call_duration_seconds_bucket{connection="sick", le="10"}
        values: 0+5x30
      - series: rewards_provider_call_duration_seconds_bucket{connection="sick", le="20"}
        values: 0+10x30
      - series: rewards_provider_call_duration_seconds_bucket{connection="sick", le="+Inf"}
        values: 0+10x30
      - series: rewards_provider_call_duration_seconds_bucket{connection="well", le="10"}
        values: 0+10x30
      - series: rewards_provider_call_duration_seconds_bucket{connection="well", le="20"}
        values: 0+10x30
      - series: rewards_provider_call_duration_seconds_bucket{connection="well", le="+Inf"}
        values: 0+10x30
    alert_rule_test:
      - {alertname: RewardsProviderSlow, eval_time: 10m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsProviderSlow", alertstate="firing"}
        eval_time: 25m
        exp_samples:
          - labels: ALERTS{alertname="RewardsProviderSlow", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsRequestsFailing: one an hour is enough, until one goes well"
    interval: 1m
    input_series:
      - series: rewards_http_requests_total{method="POST", route="/v1/orders", status="503"}
        values: 0x59 1x59 2x59 3x69
      - series: rewards_http_requests_total{method="POST", route="/v1/orders", status="201"}
        values: 0x239 1x9
    alert_rule_test:
      - {alertname: RewardsRequestsFailing, eval_time: 170m, exp_alerts: []}
      - {alertname: RewardsRequestsFailing, eval_time: 245m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RewardsRequestsFailing", alertstate="firing", route="/v1/orders"})
        eval_time: 200m
        exp_samples:
          - labels: "{}"
            value: 1

  - name: "RewardsProviderFailing: one an hour is enough, until one goes well"
    interval: 1m
    input_series:
      - series: rewards_provider_calls_total{connection="sick", outcome="unknown"}
        values: 0x59 1x59 2x59 3x69
      - series: rewards_provider_calls_total{connection="sick", outcome="ok"}
        values: 0x239 1x9
    alert_rule_test:
      - {alertname: RewardsProviderFailing, eval_time: 170m, exp_alerts: []}
      - {alertname: RewardsProviderFailing, eval_time: 245m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RewardsProviderFailing", alertstate="firing", connection="sick"})
        eval_time: 200m
        exp_samples:
          - labels: "{}"
            value: 1

  - name: "RewardsProviderSlow: one an hour is enough, until one goes well"
    interval: 1m
    input_series:
      - series: rewards_provider_call_duration_seconds_bucket{connection="sick", le="10.0"}
        values: 0x239 1x9
      - series: rewards_provider_call_duration_seconds_bucket{connection="sick", le="+Inf"}
        values: 0x59 1x59 2x59 3x59 4x9
    alert_rule_test:
      - {alertname: RewardsProviderSlow, eval_time: 170m, exp_alerts: []}
      - {alertname: RewardsProviderSlow, eval_time: 245m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RewardsProviderSlow", alertstate="firing", connection="sick"})
        eval_time: 200m
        exp_samples:
          - labels: "{}"
            value: 1

  - name: "RewardsBreakerOpen: quiet once calls succeed, unless trial orders still fail"
    interval: 1m
    input_series:
      - series: rewards_breaker_open{connection="sick"}
        values: 1x20
      - series: rewards_breaker_open{connection="creates"}
        values: 1x20
      - series: rewards_provider_calls_total{connection="creates", outcome="ok"}
        values: 0+9x20
      - series: rewards_provider_calls_total{connection="creates", outcome="unknown"}
        values: 5 6 7 7 8 8 8 9 9 10 10 10 11
      - series: rewards_breaker_open{connection="well"}
        values: 1x20
      - series: rewards_provider_calls_total{connection="well", outcome="ok"}
        values: 0+1x20
    alert_rule_test:
      - {alertname: RewardsBreakerOpen, eval_time: 3m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsBreakerOpen", alertstate="firing"}
        eval_time: 10m
        exp_samples:
          - labels: ALERTS{alertname="RewardsBreakerOpen", alertstate="firing", connection="sick", severity="page"}
            value: 1
          - labels: ALERTS{alertname="RewardsBreakerOpen", alertstate="firing", connection="creates", severity="page"}
            value: 1

  - name: "RewardsBreakerStillOpen: it needs no failing calls"
    interval: 1m
    input_series:
      - series: rewards_breaker_open{connection="quiet"}
        values: 1x70
      - series: rewards_breaker_open{connection="mended"}
        values: 1x30 0x40
    alert_rule_test:
      - {alertname: RewardsBreakerStillOpen, eval_time: 50m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsBreakerStillOpen", alertstate="firing"}
        eval_time: 65m
        exp_samples:
          - labels: ALERTS{alertname="RewardsBreakerStillOpen", alertstate="firing", connection="quiet", severity="ticket"}
            value: 1

  - name: "RewardsOutOfFunds: only the empty account pages"
    interval: 1m
    input_series:
      - series: rewards_connection_out_of_funds{connection="sick"}
        values: 0x5 1x10
      - series: rewards_connection_out_of_funds{connection="well"}
        values: 0x15
    alert_rule_test:
      - {alertname: RewardsOutOfFunds, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsOutOfFunds", alertstate="firing"}
        eval_time: 10m
        exp_samples:
          - labels: ALERTS{alertname="RewardsOutOfFunds", alertstate="firing", connection="sick", severity="page"}
            value: 1

  - name: "RewardsSendingPaused: a short pause is quiet"
    interval: 1m
    input_series:
      - series: rewards_connection_paused{connection="sick"}
        values: 1x70
      - series: rewards_connection_paused{connection="well"}
        values: 1x30 0x40
    alert_rule_test:
      - {alertname: RewardsSendingPaused, eval_time: 50m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsSendingPaused", alertstate="firing"}
        eval_time: 65m
        exp_samples:
          - labels: ALERTS{alertname="RewardsSendingPaused", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsOrdersQueued: a paused connection is expected to queue"
    interval: 1m
    input_series:
      - series: rewards_oldest_fulfilment_age_seconds{connection="sick", state="queued", instance="a"}
        values: 0+60x30
      - series: rewards_oldest_fulfilment_age_seconds{connection="paused", state="queued", instance="a"}
        values: 0+60x30
      - series: rewards_connection_paused{connection="paused"}
        values: 1x30
    alert_rule_test:
      - {alertname: RewardsOrdersQueued, eval_time: 12m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsOrdersQueued", alertstate="firing"}
        eval_time: 20m
        exp_samples:
          - labels: ALERTS{alertname="RewardsOrdersQueued", alertstate="firing", connection="sick", severity="page"}
            value: 1

  - name: "RewardsHeldOrdersOverdue: one whose time is still to come has no age"
    interval: 1m
    input_series:
      - series: rewards_oldest_fulfilment_age_seconds{programme="late", connection="a", state="held"}
        values: 0+60x30
      - series: rewards_oldest_fulfilment_age_seconds{programme="waiting", connection="a", state="held"}
        values: 0x30
    alert_rule_test:
      - {alertname: RewardsHeldOrdersOverdue, eval_time: 12m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsHeldOrdersOverdue", alertstate="firing"}
        eval_time: 20m
        exp_samples:
          - labels: ALERTS{alertname="RewardsHeldOrdersOverdue", alertstate="firing", programme="late", severity="page"}
            value: 1

  - name: "RewardsHeldOrdersAtRisk: to await approval is no risk"
    interval: 1m
    input_series:
      - series: rewards_held_orders{programme="broken", state="at_risk"}
        values: 2x40
      - series: rewards_held_orders{programme="busy", state="awaiting_approval"}
        values: 9x40
    alert_rule_test:
      - {alertname: RewardsHeldOrdersAtRisk, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsHeldOrdersAtRisk", alertstate="firing"}
        eval_time: 35m
        exp_samples:
          - labels: ALERTS{alertname="RewardsHeldOrdersAtRisk", alertstate="firing", programme="broken", severity="ticket"}
            value: 1

  - name: "RewardsCodesNotHandedOver: once for each state, and not for a code that is soon read"
    interval: 1m
    input_series:
      - series: rewards_handovers{programme="unread", state="overdue", instance="a"}
        values: 3x30
      - series: rewards_handovers{programme="unread", state="overdue", instance="b"}
        values: 3x30
      - series: rewards_handovers{programme="bounced", state="failed"}
        values: 1x30
      - series: rewards_handovers{programme="slow", state="overdue"}
        values: 1x8 0x22
    alert_rule_test:
      - {alertname: RewardsCodesNotHandedOver, eval_time: 10m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsCodesNotHandedOver", alertstate="firing"}
        eval_time: 20m
        exp_samples:
          - labels: ALERTS{alertname="RewardsCodesNotHandedOver", alertstate="firing", programme="unread", severity="ticket", state="overdue"}
            value: 1
          - labels: ALERTS{alertname="RewardsCodesNotHandedOver", alertstate="firing", programme="bounced", severity="ticket", state="failed"}
            value: 1

  - name: "RewardsHeldOrderFailed: the first one counts"
    interval: 1m
    input_series:
      - series: rewards_held_order_failures_total{programme="staff"}
        values: 0x10 1x10
      - series: rewards_held_order_failures_total{programme="sales"}
        values: 0x20
    alert_rule_test:
      - {alertname: RewardsHeldOrderFailed, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsHeldOrderFailed", alertstate="firing"}
        eval_time: 15m
        exp_samples:
          - labels: ALERTS{alertname="RewardsHeldOrderFailed", alertstate="firing", programme="staff", severity="ticket"}
            value: 1

  - name: "RewardsOrdersUnconfirmed: gateways' ages are not added up"
    interval: 1m
    input_series:
      - series: rewards_oldest_fulfilment_age_seconds{connection="sick", state="unconfirmed", instance="a"}
        values: 0+60x30
      - series: rewards_oldest_fulfilment_age_seconds{connection="sick", state="unconfirmed", instance="b"}
        values: 0+60x30
    alert_rule_test:
      - {alertname: RewardsOrdersUnconfirmed, eval_time: 18m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsOrdersUnconfirmed", alertstate="firing"}
        eval_time: 25m
        exp_samples:
          - labels: ALERTS{alertname="RewardsOrdersUnconfirmed", alertstate="firing", connection="sick", severity="page"}
            value: 1

  - name: "RewardsReviewWaiting: an empty queue is quiet"
    interval: 1m
    input_series:
      - series: rewards_orders_needing_review{programme="staff"}
        values: 1x40
      - series: rewards_orders_needing_review{programme="sales"}
        values: 0x40
    alert_rule_test:
      - {alertname: RewardsReviewWaiting, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsReviewWaiting", alertstate="firing"}
        eval_time: 35m
        exp_samples:
          - labels: ALERTS{alertname="RewardsReviewWaiting", alertstate="firing", programme="staff", severity="ticket"}
            value: 1

  - name: "RewardsDuplicateOrMissingOrder: at once, and until the case is closed"
    interval: 1m
    input_series:
      - series: rewards_discrepancy_cases{connection="sick", reason="order_missing", instance="a"}
        values: 0x5 1x10 0x10
      - series: rewards_discrepancy_cases{connection="sick", reason="order_missing", instance="b"}
        values: 0x5 1x10 0x10
      - series: rewards_discrepancy_cases{connection="well", reason="duplicate_order", instance="a"}
        values: 0x30
    alert_rule_test:
      - {alertname: RewardsDuplicateOrMissingOrder, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsDuplicateOrMissingOrder", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: ALERTS{alertname="RewardsDuplicateOrMissingOrder", alertstate="firing", connection="sick", reason="order_missing", severity="ticket"}
            value: 1

  - name: "RewardsReconciliationOverdue: a retry that succeeds is quiet"
    interval: 5m
    input_series:
      - series: rewards_reconciliation_overdue_seconds{connection="sick"}
        values: 0+300x84
      - series: rewards_reconciliation_overdue_seconds{connection="well"}
        values: 0+300x24 0x60
    alert_rule_test:
      - {alertname: RewardsReconciliationOverdue, eval_time: 5h, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsReconciliationOverdue", alertstate="firing"}
        eval_time: 7h
        exp_samples:
          - labels: ALERTS{alertname="RewardsReconciliationOverdue", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsOrdersFailing: a few failures are quiet"
    interval: 1m
    input_series:
      - series: rewards_order_status_changes_total{programme="staff", status="failed"}
        values: 0x15 2x5 9x5
    alert_rule_test:
      - {alertname: RewardsOrdersFailing, eval_time: 18m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsOrdersFailing", alertstate="firing"}
        eval_time: 25m
        exp_samples:
          - labels: ALERTS{alertname="RewardsOrdersFailing", alertstate="firing", programme="staff", severity="ticket"}
            value: 1

  - name: "RewardsMostOrdersFailing: one order an hour is enough"
    interval: 1m
    input_series:
      - series: rewards_order_status_changes_total{programme="staff", status="queued"}
        values: 0x59 1x59 2x59 3x59
      - series: rewards_order_status_changes_total{programme="staff", status="failed"}
        values: 0x59 1x59 2x59 3x59
      - series: rewards_order_status_changes_total{programme="sales", status="queued"}
        values: 0+1x239
      - series: rewards_order_status_changes_total{programme="sales", status="failed"}
        values: 0x59 1x59 2x59 3x59
    alert_rule_test:
      - {alertname: RewardsMostOrdersFailing, eval_time: 170m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsMostOrdersFailing", alertstate="firing"}
        eval_time: 190m
        exp_samples:
          - labels: ALERTS{alertname="RewardsMostOrdersFailing", alertstate="firing", programme="staff", severity="ticket"}
            value: 1

  - name: "RewardsUnfamiliarStatus: the first one counts"
    interval: 1m
    input_series:
      - series: rewards_unfamiliar_statuses_total{connection="sick"}
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: RewardsUnfamiliarStatus, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsUnfamiliarStatus", alertstate="firing"}
        eval_time: 15m
        exp_samples:
          - labels: ALERTS{alertname="RewardsUnfamiliarStatus", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsBillExceedsQuote: the first one counts"
    interval: 1m
    input_series:
      - series: rewards_bills_over_quote_total{connection="sick"}
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: RewardsBillExceedsQuote, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsBillExceedsQuote", alertstate="firing"}
        eval_time: 15m
        exp_samples:
          - labels: ALERTS{alertname="RewardsBillExceedsQuote", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsSpendNearLimit: gateways' spend is not added up"
    interval: 1m
    input_series:
      - series: rewards_spend{programme="staff", period="day", currency="GBP", instance="a"}
        values: 0+5x20
      - series: rewards_spend{programme="staff", period="day", currency="GBP", instance="b"}
        values: 0+5x20
      - series: rewards_spend_limit{programme="staff", period="day", currency="GBP"}
        values: 100x20
    alert_rule_test:
      - {alertname: RewardsSpendNearLimit, eval_time: 15m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsSpendNearLimit", alertstate="firing"}
        eval_time: 19m
        exp_samples:
          - labels: ALERTS{alertname="RewardsSpendNearLimit", alertstate="firing", programme="staff", period="day", currency="GBP", severity="ticket"}
            value: 1

  - name: "RewardsCatalogueStale: each connection has its own interval"
    interval: 1m
    input_series:
      - series: rewards_catalogue_age_seconds{connection="sick"}
        values: 0+60x50
      - series: rewards_catalogue_refresh_interval_seconds{connection="sick"}
        values: 600x50
      - series: rewards_catalogue_age_seconds{connection="well"}
        values: 0+60x50
      - series: rewards_catalogue_refresh_interval_seconds{connection="well"}
        values: 21600x50
    alert_rule_test:
      - {alertname: RewardsCatalogueStale, eval_time: 25m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsCatalogueStale", alertstate="firing"}
        eval_time: 40m
        exp_samples:
          - labels: ALERTS{alertname="RewardsCatalogueStale", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsCatalogueEmpty: a first fetch has time to finish"
    interval: 1m
    input_series:
      - series: rewards_catalogue_products{connection="sick"}
        values: 0x20
      - series: rewards_catalogue_products{connection="well"}
        values: 0x5 80x15
    alert_rule_test:
      - {alertname: RewardsCatalogueEmpty, eval_time: 10m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsCatalogueEmpty", alertstate="firing"}
        eval_time: 20m
        exp_samples:
          - labels: ALERTS{alertname="RewardsCatalogueEmpty", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsCatalogueShrank: it fires at once, and ends when the loss is cleared"
    interval: 1m
    input_series:
      - series: rewards_catalogue_lost_products{connection="sick"}
        values: 0x4 300x5 0x5
      - series: rewards_catalogue_lost_products{connection="well"}
        values: 0x16
    alert_rule_test:
      - {alertname: RewardsCatalogueShrank, eval_time: 4m, exp_alerts: []}
      - {alertname: RewardsCatalogueShrank, eval_time: 13m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsCatalogueShrank", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: ALERTS{alertname="RewardsCatalogueShrank", alertstate="firing", connection="sick", severity="ticket"}
            value: 1

  - name: "RewardsWebhooksLate: early retries are quiet, and disabling an endpoint does not silence it"
    interval: 1m
    input_series:
      - series: rewards_oldest_webhook_age_seconds{programme="staff"}
        values: 0+60x50
      - series: rewards_oldest_webhook_age_seconds{programme="sales"}
        values: 0+60x37 0x12
      - series: rewards_oldest_disabled_webhook_age_seconds{programme="sales"}
        values: 0x37 2280+60x12
    alert_rule_test:
      - {alertname: RewardsWebhooksLate, eval_time: 25m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsWebhooksLate", alertstate="firing"}
        eval_time: 40m
        exp_samples:
          - labels: ALERTS{alertname="RewardsWebhooksLate", alertstate="firing", programme="staff", severity="ticket"}
            value: 1
          - labels: ALERTS{alertname="RewardsWebhooksLate", alertstate="firing", programme="sales", severity="ticket"}
            value: 1

  - name: "RewardsWebhookDisabled: it needs no backlog"
    interval: 1m
    input_series:
      - series: rewards_webhook_endpoints_disabled{programme="staff"}
        values: 0x5 1x15
      - series: rewards_webhook_endpoints_disabled{programme="sales"}
        values: 0x20
    alert_rule_test:
      - {alertname: RewardsWebhookDisabled, eval_time: 8m, exp_alerts: []}
    promql_expr_test:
      - expr: ALERTS{alertname="RewardsWebhookDisabled", alertstate="firing"}
        eval_time: 15m
        exp_samples:
          - labels: ALERTS{alertname="RewardsWebhookDisabled", alertstate="firing", programme="staff", severity="ticket"}
            value: 1
