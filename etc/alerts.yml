# Prometheus alert rules. They expect the scrape job to be called greygate.
groups:
  - name: greygate
    rules:
      - alert: GreygateDown
        expr: up{job="greygate"} == 0
        for: 5m
        annotations:
          summary: Greygate on {{ $labels.instance }} does not answer, so the MTA's failure action applies.
      - alert: GreygateStoreFailing
        expr: greygate_store_up == 0 or increase(greygate_store_errors_total[10m]) > 10
        for: 5m
        annotations:
          summary: The store on {{ $labels.instance }} fails, so mail follows store.on_error. The log says why.
      - alert: GreygateRefusingConnections
        expr: increase(greygate_connections_refused_total[10m]) > 0
        annotations:
          summary: Greygate on {{ $labels.instance }} is at its limit; raise listen.max_connections.
      - alert: GreygateDnsFailing
        expr: rate(greygate_dns_errors_total[15m]) > 0.1 * sum without (source, action, reason) (rate(greygate_decisions_total[15m]))
        for: 15m
        annotations:
          summary: A tenth of the decisions on {{ $labels.instance }} lack a DNS answer. The log names the list.
      - alert: GreygateSlow
        # Keep the threshold above dns.timeout, and on a bucket's bound: between two, the quantile is a guess.
        expr: histogram_quantile(0.99, rate(greygate_decision_duration_seconds_bucket[10m])) > 2.5
        for: 15m
        annotations:
          summary: The slowest decisions on {{ $labels.instance }} take over 2.5 s.
