groups:
  - name: regrant
    rules:
      - alert: RegrantSilent
        expr: absent(regrant_live_workers)
        for: 2m
        labels: { severity: page }
        annotations: { summary: "No api is answering, or none can reach the database" }
      - alert: RegrantNoWorker
        expr: max(regrant_live_workers) == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "No worker is running, so no token is being refreshed" }
      - alert: RegrantNoScheduler
        expr: max(regrant_live_schedulers) == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "No scheduler is running, so no refresh is being enqueued" }
      - alert: RegrantRefreshesOverdue
        expr: max(regrant_overdue_refreshes) > 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "Refreshes are running late" }
      - alert: RegrantAlertsUndelivered
        expr: max(regrant_undelivered_alerts) > 0
        for: 5m
        labels: { severity: page }
        annotations: { summary: "Alerts are not reaching Slack" }
      - alert: RegrantIncident
        expr: max(regrant_open_incidents) > 0
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "A provider has been failing for a quarter of an hour" }
      - alert: RegrantReauthOverdue
        expr: max(regrant_oldest_open_reauth_seconds) > 86400
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "A connection has waited a day for a person" }
      - alert: RegrantReadsSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(regrant_read_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "Token reads are slow" }
