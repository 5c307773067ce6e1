# For docker-compose.yml. It names no Alertmanager: alerts show at /alerts and go nowhere else.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: onlinesci
    # Docker's DNS gives one address for each container of the service.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9464
        refresh_interval: 5s
