apiVersion: 1
providers:
  - name: streambal
    type: file
    options:
      path: /etc/grafana/dashboards
