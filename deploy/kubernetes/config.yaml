apiVersion: v1
kind: ConfigMap
metadata:
  name: onlinesci
  labels:
    app.kubernetes.io/name: onlinesci
data:
  # Workers read it when they start: after a change, `kubectl rollout restart deployment/onlinesci`.
  config.toml: |
    [kafka]
    bootstrap_servers = "kafka:9092"
    group_id = "onlinesci"

    [topics]
    covariates = "covariates"
    labels = "labels"
    output = "prediction-sets"

    [task]
    kind = "regression"
    alpha = 0.1

    [log]
    format = "json"
