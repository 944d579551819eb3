# HAProxy, which sends every request to whichever daemon is active.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dispatcher-front
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: dispatcher-front}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dispatcher-front}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120  # for open streams to end
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        runAsGroup: 99
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dispatcher-front}
      containers:
        - name: haproxy
          image: haproxy:3.2-alpine
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}  # until the Service has stopped sending it connections
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /usr/local/etc/haproxy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: dispatcher-front}
---
apiVersion: v1
kind: Service
metadata:
  name: dispatcher
spec:
  selector: {app.kubernetes.io/name: dispatcher-front}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dispatcher-front
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dispatcher-front}
