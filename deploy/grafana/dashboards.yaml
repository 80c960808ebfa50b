apiVersion: 1
providers:
  - name: rewards
    type: file
    options:
      path: /etc/grafana/dashboards
