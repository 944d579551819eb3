apiVersion: 1
providers:
  - name: age-dispatcher
    type: file
    options:
      path: /etc/grafana/dashboards  # put dispatcher.json here
