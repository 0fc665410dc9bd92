# Alert rules for Prometheus. They expect Viola's targets in a job named viola.
groups:
  - name: viola
    rules:
      - alert: ViolaDown
        expr: up{job="viola"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Viola on {{ $labels.instance }} does not answer"
      - alert: ViolaNotServing
        expr: viola_health == 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Something on {{ $labels.instance }} does not serve; run violactl health"
      - alert: ViolaDegraded
        expr: viola_node_state{state=~"degraded|rebuilding", type!="volume"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is {{ $labels.state }}; run violactl health"
      - alert: ViolaNearlyFull
        expr: viola_node_full_ratio >= 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is {{ $value | humanizePercentage }} full"
      - alert: ViolaDiskErrors
        expr: increase(viola_node_errors_total{type=~"disk|checksum|nbd|rbd"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.node }} have failed"
      - alert: ViolaSlow
        expr: >
          histogram_quantile(0.99, sum without (op) (rate(viola_export_latency_seconds_bucket[5m])))
          > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests to export {{ $labels.export }} take over a second; run violactl top"
