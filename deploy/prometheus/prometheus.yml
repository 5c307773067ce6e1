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

  # The rules take a job whose name starts with "onlinesci" for workers, so this one's does not.
  # Without the service, DNS gives no target, and nothing is raised.
  - job_name: alerts
    dns_sd_configs:
      - names: [alerts]
        type: A
        port: 9465
        refresh_interval: 5s
