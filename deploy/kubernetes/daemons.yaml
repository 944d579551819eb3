apiVersion: apps/v1
kind: Deployment
metadata:
  name: dispatcher
spec:
  replicas: 2
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  # Longer than cluster DNS caches an answer (30 s), so HAProxy knows a new pod before an old one goes.
  minReadySeconds: 45
  selector:
    matchLabels: {app.kubernetes.io/name: dispatcher}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dispatcher}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dispatcher}
      initContainers:
        # A daemon that can't reach its store looks like a standby. This stops such a rollout at its first pod.
        - name: reach-store
          image: age-dispatcher
          command:
            - python
            - -c
            - |
              import os, sys, psycopg
              try:
                  psycopg.connect(os.environ["STORE_URL"], connect_timeout=10).close()
              except psycopg.ProgrammingError:  # its message may quote the password
                  sys.exit("STORE_URL is not a PostgreSQL URL")
          envFrom: &secrets
            - secretRef: {name: dispatcher}
          resources: &resources
            requests: {cpu: 500m, memory: 512Mi}
            # No CPU limit: throttling makes slots overrun. docs/how-to/deployment.md explains the memory.
            limits: {memory: 4Gi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: dispatcher
          image: age-dispatcher
          args: [--config, /etc/dispatcher/dispatcher.yaml]
          envFrom: *secrets
          ports:
            - {name: http, containerPort: 8080}
          # No probe uses /readyz. A standby never passes it, and a rollout would wait for that for ever.
          # HAProxy, in front.yaml, uses it to find the active daemon.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources: *resources
          securityContext: *confined
          volumeMounts:
            - {name: config, mountPath: /etc/dispatcher, readOnly: true}
      volumes:
        - name: config
          configMap: {name: dispatcher}
---
# Resolves to both daemons, for HAProxy and Prometheus. Clients use the `dispatcher` Service.
apiVersion: v1
kind: Service
metadata:
  name: dispatcher-pods
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: dispatcher}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dispatcher
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dispatcher}
