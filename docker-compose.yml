# The whole pipeline on one machine, on a simulated electricity market. See docs/deployment.md.
#
#   docker compose up --build                Grafana is then on http://localhost:3000
#   docker compose logs -f alerts            the alerts, unless you set a receiver's URL below
#   docker compose up -d --scale worker=3
name: onlinesci

x-onlinesci: &onlinesci
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      EXTRAS: registry,faust
  restart: unless-stopped
  stop_grace_period: 45s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    topics: {condition: service_completed_successfully}

x-config: &config ./deploy/market.toml:/etc/onlinesci/config.toml:ro

# An empty variable leaves the file's value. The limits go to the selections, and not to a filter
# after them, so that the guarantee is about the alerts.
x-settings: &settings
  ONLINESCI_KAFKA__BOOTSTRAP_SERVERS: kafka:19092
  ONLINESCI_SELECTIONS__SPIKE__AT_LEAST: ${ALERTS_ABOVE:-}
  ONLINESCI_SELECTIONS__NEGATIVE__AT_MOST: ${ALERTS_BELOW:-}
  ONLINESCI_SELECTIONS__SPIKE__COOLDOWN: &cooldown ${ALERTS_COOLDOWN_S:-}${ALERTS_COOLDOWN_S:+s}
  ONLINESCI_SELECTIONS__NEGATIVE__COOLDOWN: *cooldown

x-checks: &checks
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

services:
  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: PLAINTEXT
      # Containers connect to kafka:19092, and programs on this machine to localhost:9092.
      KAFKA_LISTENERS: PLAINTEXT://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      # One node can hold one copy.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_MIN_ISR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *checks
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]

  # The inputs. The worker and the alert application create the topics that they write to.
  topics:
    image: apache/kafka:4.3.1
    depends_on:
      kafka: {condition: service_healthy}
    entrypoint: [sh, -ec]
    command:
      - |
        for topic in covariates labels; do
          /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 \
            --create --if-not-exists --topic "$$topic" --partitions 4
        done

  # No port is published, so that it can be scaled: up to four workers get a partition.
  worker:
    <<: *onlinesci
    environment:
      <<: *settings
      ONLINESCI_METRICS__HOST: 0.0.0.0
      XDG_CACHE_HOME: /var/lib/onlinesci
    # The cache's volume has no name, so that each worker gets its own.
    volumes: [*config, /var/lib/onlinesci]
    healthcheck:
      <<: *checks
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:9464/readyz", timeout=5)

  market:
    <<: *onlinesci
    command: [simulate, /etc/onlinesci/config.toml, --rate, "10"]
    environment: *settings
    volumes: [*config]

  alerts:
    <<: *onlinesci
    depends_on:
      worker: {condition: service_healthy}
    command: [alerts, /etc/onlinesci/config.toml]
    environment:
      <<: *settings
      ONLINESCI_ALERTS__COOLDOWN: *cooldown  # between a zone's alerts of either kind
      ONLINESCI_ALERTS__WEBHOOK_URL: ${ALERTS_WEBHOOK_URL:-}
      ONLINESCI_ALERTS__SLACK_URL: ${ALERTS_SLACK_URL:-}
      ONLINESCI_ALERTS__TEAMS_URL: ${ALERTS_TEAMS_URL:-}
      ONLINESCI_ALERTS__NTFY_URL: ${ALERTS_NTFY_URL:-}
    volumes: [*config]
    healthcheck:
      <<: *checks
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:9465/readyz", timeout=5)

  prometheus:
    image: prom/prometheus:v3.13.2
    restart: unless-stopped
    entrypoint: [prometheus]
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      <<: *checks
      test: [CMD, promtool, query, instant, "http://127.0.0.1:9090", vector(1)]

  grafana:
    image: grafana/grafana:13.1.3
    restart: unless-stopped
    depends_on:
      prometheus: {condition: service_healthy}
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/onlinesci.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  kafka:
  prometheus:
  grafana:
