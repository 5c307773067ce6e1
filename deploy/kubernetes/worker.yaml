# The state is in Kafka, so workers need no fixed name, and their disk is only a cache.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: onlinesci
  labels:
    app.kubernetes.io/name: onlinesci
spec:
  replicas: 2 # those past the partition count stand by
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: onlinesci
  template:
    metadata:
      labels:
        app.kubernetes.io/name: onlinesci
    spec:
      terminationGracePeriodSeconds: 45 # to commit, and to leave the group
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: onlinesci
      containers:
        - name: worker
          image: onlinesci:0.1.0 # build deploy/Dockerfile, and push it to a registry of yours
          args: [run, /etc/onlinesci/config.toml]
          env:
            - {name: ONLINESCI_METRICS__HOST, value: 0.0.0.0}
            - {name: ONLINESCI_CACHE__DIRECTORY, value: /cache}
            - {name: OMP_NUM_THREADS, value: "1"}
          envFrom:
            # Such as ONLINESCI_KAFKA__CLIENT__SASL_PASSWORD.
            - secretRef: {name: onlinesci, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe: # the port opens once the model and the holdout are loaded
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          livenessProbe: # holds while the broker is down: a restart would not help
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/onlinesci, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: cache, mountPath: /cache}
      volumes:
        - name: config
          configMap: {name: onlinesci}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
        - name: cache # about 100 bytes for each waiting event
          emptyDir: {}
---
# Headless, so that Prometheus finds every worker, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: onlinesci
  labels:
    app.kubernetes.io/name: onlinesci
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: onlinesci
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: onlinesci
  labels:
    app.kubernetes.io/name: onlinesci
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: onlinesci
