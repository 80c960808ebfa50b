# Every gateway reports the same value for a gauge that is read from the store, hence max.
groups:
  - name: rewards-gateway
    rules:
      - alert: RewardsGatewayDown
        expr: absent(rewards_store_up)
        for: 2m
        labels: {severity: page}
        annotations:
          summary: No gateway answers scrapes.
          runbook: docs/operating/alerts.md#rewardsgatewaydown

      - alert: RewardsStoreDown
        expr: min(rewards_store_up) == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: A gateway cannot use the store.
          runbook: docs/operating/alerts.md#rewardsstoredown

      - alert: RewardsStoreOld
        expr: max(rewards_store_old) == 1
        labels: {severity: page}
        annotations:
          summary: The store is an old copy of itself. Sending and webhooks are paused.
          runbook: docs/operating/alerts.md#rewardsstoreold

      - alert: RewardsStoreNearlyFull
        expr: max(rewards_store_memory_used_bytes / rewards_store_memory_limit_bytes) > 0.75
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: The store uses over 75% of its memory.
          runbook: docs/operating/alerts.md#rewardsstorenearlyfull

      - alert: RewardsKeyFileMissing
        expr: max(rewards_key_file_missing) == 1
        labels: {severity: page}
        annotations:
          summary: The embedded store's key file is gone. Do not restart the gateway.
          runbook: docs/operating/alerts.md#rewardskeyfilemissing

      - alert: RewardsBackupLate
        expr: max(rewards_backup_age_seconds) > max(rewards_backup_max_age_seconds)
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The copy at backup.url is {{ $value | humanizeDuration }} behind."
          runbook: docs/operating/alerts.md#rewardsbackuplate

      # In these three, the part after "or" is for traffic too sparse to keep up a 5-minute rate.
      - alert: RewardsRequestsFailing
        expr: |
          sum by (method, route) (rate(rewards_http_requests_total{route=~"/v1/.*", status=~"5.."}[5m]))
            / sum by (method, route) (rate(rewards_http_requests_total[5m])) > 0.05
          or sum by (method, route) (increase(rewards_http_requests_total{route=~"/v1/.*", status=~"5.."}[6h])) > 2.5
            unless sum by (method, route) (increase(rewards_http_requests_total{status!~"5.."}[6h])) > 0
        for: 10m
        labels: {severity: page}
        annotations:
          summary: "Over 5% of {{ $labels.method }} {{ $labels.route }} end in a 5xx."
          runbook: docs/operating/alerts.md#rewardsrequestsfailing

      - alert: RewardsProviderFailing
        expr: |
          sum by (connection) (rate(rewards_provider_calls_total{outcome=~"not_sent|throttled|unknown|failed"}[5m]))
            / sum by (connection) (rate(rewards_provider_calls_total[5m])) > 0.2
          or sum by (connection) (increase(rewards_provider_calls_total{outcome=~"not_sent|throttled|unknown|failed"}[6h])) > 2.5
            unless sum by (connection) (increase(rewards_provider_calls_total{outcome!~"not_sent|throttled|unknown|failed"}[6h])) > 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "Over 20% of calls to {{ $labels.connection }} fail."
          runbook: docs/operating/alerts.md#rewardsproviderfailing

      - alert: RewardsProviderSlow
        expr: |
          histogram_quantile(0.95, sum by (connection, le) (rate(rewards_provider_call_duration_seconds_bucket[5m]))) > 10
          or sum by (connection) (increase(rewards_provider_call_duration_seconds_bucket{le="+Inf"}[6h])) > 2.5
            unless sum by (connection) (increase(rewards_provider_call_duration_seconds_bucket{le=~"10|10[.]0"}[6h])) > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Over 5% of calls to {{ $labels.connection }} take more than 10 s."
          runbook: docs/operating/alerts.md#rewardsproviderslow

      # A breaker for writes closes only on a write, so with none it stays open after a recovery.
      - alert: RewardsBreakerOpen
        expr: |
          max by (connection) (rewards_breaker_open) == 1
            unless (
              sum by (connection) (rate(rewards_provider_calls_total{outcome="ok"}[5m])) > 0
                unless sum by (connection) (rate(rewards_provider_calls_total{outcome=~"unknown|not_sent"}[5m])) > 0
            )
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The breaker for {{ $labels.connection }} is open and calls still fail."
          runbook: docs/operating/alerts.md#rewardsbreakeropen

      - alert: RewardsBreakerStillOpen
        expr: max by (connection) (rewards_breaker_open) == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "The breaker for {{ $labels.connection }} has been open for an hour."
          runbook: docs/operating/alerts.md#rewardsbreakerstillopen

      - alert: RewardsOutOfFunds
        expr: max by (connection) (rewards_connection_out_of_funds) == 1
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The account with {{ $labels.connection }} is out of funds."
          runbook: docs/operating/alerts.md#rewardsoutoffunds

      - alert: RewardsSendingPaused
        expr: max by (connection) (rewards_connection_paused) == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "Sending to {{ $labels.connection }} has been paused for an hour."
          runbook: docs/operating/alerts.md#rewardssendingpaused

      - alert: RewardsOrdersQueued
        expr: |
          max by (connection) (rewards_oldest_fulfilment_age_seconds{state="queued"}) > 600
            unless max by (connection) (rewards_connection_paused) == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "An order for {{ $labels.connection }} has been unsent for over 10 minutes."
          runbook: docs/operating/alerts.md#rewardsordersqueued

      - alert: RewardsHeldOrdersOverdue
        expr: max by (programme) (rewards_oldest_fulfilment_age_seconds{state="held"}) > 600
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "A held order of {{ $labels.programme }} is over 10 minutes past its time."
          runbook: docs/operating/alerts.md#rewardsheldordersoverdue

      - alert: RewardsHeldOrdersAtRisk
        expr: max by (programme) (rewards_held_orders{state="at_risk"}) > 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Held orders of {{ $labels.programme }} would fail if they were released now."
          runbook: docs/operating/alerts.md#rewardsheldordersatrisk

      - alert: RewardsCodesNotHandedOver
        expr: max by (programme, state) (rewards_handovers) > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Orders of {{ $labels.programme }} are paid for, but their hand-over is {{ $labels.state }}."
          runbook: docs/operating/alerts.md#rewardscodesnothandedover

      - alert: RewardsHeldOrderFailed
        expr: sum by (programme) (increase(rewards_held_order_failures_total[1h])) > 0
        labels: {severity: ticket}
        annotations:
          summary: "A held order of {{ $labels.programme }} failed, and no caller was waiting for it."
          runbook: docs/operating/alerts.md#rewardsheldorderfailed

      - alert: RewardsOrdersUnconfirmed
        expr: max by (connection) (rewards_oldest_fulfilment_age_seconds{state="unconfirmed"}) > 900
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "An order sent to {{ $labels.connection }} has had no known outcome for over 15 minutes."
          runbook: docs/operating/alerts.md#rewardsordersunconfirmed

      - alert: RewardsReviewWaiting
        expr: max by (programme) (rewards_orders_needing_review) > 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Orders of {{ $labels.programme }} wait for a person."
          runbook: docs/operating/alerts.md#rewardsreviewwaiting

      - alert: RewardsDuplicateOrMissingOrder
        expr: max by (connection, reason) (rewards_discrepancy_cases) > 0
        labels: {severity: ticket}
        annotations:
          summary: "The orders at {{ $labels.connection }} are not those on record: {{ $labels.reason }}."
          runbook: docs/operating/alerts.md#rewardsduplicateormissingorder

      - alert: RewardsReconciliationOverdue
        expr: max by (connection) (rewards_reconciliation_overdue_seconds) > 21600
        labels: {severity: ticket}
        annotations:
          summary: "The orders at {{ $labels.connection }} have been due for reconciling for over 6 hours."
          runbook: docs/operating/alerts.md#rewardsreconciliationoverdue

      - alert: RewardsOrdersFailing
        expr: |
          sum by (programme) (increase(rewards_order_status_changes_total{status="failed"}[15m])) > 5
        labels: {severity: ticket}
        annotations:
          summary: "Over 5 orders of {{ $labels.programme }} failed in 15 minutes."
          runbook: docs/operating/alerts.md#rewardsordersfailing

      # 2.5 stands for "3 or more": increase() extrapolates, so 2 can read as a little over 2.
      - alert: RewardsMostOrdersFailing
        expr: |
          sum by (programme) (increase(rewards_order_status_changes_total{status="failed"}[1d])) > 2.5
            > 0.5 * sum by (programme) (increase(rewards_order_status_changes_total{status="queued"}[1d]))
        labels: {severity: ticket}
        annotations:
          summary: "Over half of the orders of {{ $labels.programme }} failed in the last day."
          runbook: docs/operating/alerts.md#rewardsmostordersfailing

      - alert: RewardsUnfamiliarStatus
        expr: sum by (connection) (increase(rewards_unfamiliar_statuses_total[1h])) > 0
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.connection }} reported a status that the gateway does not know."
          runbook: docs/operating/alerts.md#rewardsunfamiliarstatus

      - alert: RewardsBillExceedsQuote
        expr: sum by (connection) (increase(rewards_bills_over_quote_total[1h])) > 0
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.connection }} billed well above a quote."
          runbook: docs/operating/alerts.md#rewardsbillexceedsquote

      - alert: RewardsSpendNearLimit
        expr: |
          max by (programme, period, currency) (rewards_spend)
            / max by (programme, period, currency) (rewards_spend_limit) > 0.9
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.programme }} has spent over 90% of its limit for the {{ $labels.period }}."
          runbook: docs/operating/alerts.md#rewardsspendnearlimit

      - alert: RewardsCatalogueStale
        expr: |
          max by (connection) (rewards_catalogue_age_seconds)
            > 2 * max by (connection) (rewards_catalogue_refresh_interval_seconds)
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The catalogue of {{ $labels.connection }} has missed two refreshes."
          runbook: docs/operating/alerts.md#rewardscataloguestale

      - alert: RewardsCatalogueEmpty
        expr: max by (connection) (rewards_catalogue_products) == 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.connection }} has no products."
          runbook: docs/operating/alerts.md#rewardscatalogueempty

      - alert: RewardsCatalogueShrank
        expr: max by (connection) (rewards_catalogue_lost_products) > 0
        labels: {severity: ticket}
        annotations:
          summary: "The catalogue of {{ $labels.connection }} lost {{ $value }} products in one refresh."
          runbook: docs/operating/alerts.md#rewardscatalogueshrank

      - alert: RewardsWebhooksLate
        expr: |
          max by (programme) (rewards_oldest_webhook_age_seconds) > 1800
            or max by (programme) (rewards_oldest_disabled_webhook_age_seconds) > 1800
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "A webhook of {{ $labels.programme }} has been undelivered for over 30 minutes."
          runbook: docs/operating/alerts.md#rewardswebhookslate

      - alert: RewardsWebhookDisabled
        expr: max by (programme) (rewards_webhook_endpoints_disabled) > 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "A webhook endpoint of {{ $labels.programme }} is disabled."
          runbook: docs/operating/alerts.md#rewardswebhookdisabled
