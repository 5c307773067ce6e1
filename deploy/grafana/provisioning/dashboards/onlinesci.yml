apiVersion: 1
providers:
  - name: OnlineSCI
    type: file
    options:
      path: /etc/grafana/dashboards
