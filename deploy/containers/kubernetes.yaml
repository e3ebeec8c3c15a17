# Not run under a container engine. A node as the sidecar of each pod, for Kubernetes 1.29 or later.
# Name your own two images below, then:
#
#     kubectl create secret generic penstock --from-literal=redis-url=redis://:PASSWORD@redis:6379
#     kubectl apply -f deploy/containers/kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata: {name: penstock}
data:
  # A change takes a rollout, or "penstock admin RELOAD" in each sidecar.
  penstock.yaml: |
    client_ip:
      # The range of your ingress controller's pods, or every visitor is counted as the ingress.
      trusted_proxies: [10.244.0.0/16]
    limits:
      - {name: requests, limit: 100/10s, ban: [30m, 2h, 8h, 24h]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: app}
spec:
  replicas: 3
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      # An init container that keeps running starts before the app and stops after it.
      initContainers:
        - name: penstock
          image: penstock:1.0.0
          restartPolicy: Always
          # For the probes and /metrics. The routes that show addresses stay shut without a token.
          args: [serve, --http, "0.0.0.0:8410"]
          env:
            - name: PENSTOCK_REDIS
              valueFrom:
                secretKeyRef: {name: penstock, key: redis-url}
          ports:
            - {name: penstock, containerPort: 8410}
          # No readiness probe: the app serves without the node, and must stay in service.
          startupProbe:
            httpGet: {path: /healthz, port: 8410}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: 8410}
          # No CPU limit: the app would wait for a throttled node.
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: penstock-config, mountPath: /etc/penstock, readOnly: true}
            - {name: penstock-socket, mountPath: /run/penstock}
            - {name: penstock-data, mountPath: /var/lib/penstock}
      containers:
        # The library finds the socket at its default path. An app that runs as root may administer.
        - name: app
          image: your-app
          volumeMounts:
            - {name: penstock-socket, mountPath: /run/penstock, readOnly: true}
      volumes:
        - {name: penstock-config, configMap: {name: penstock}}
        - {name: penstock-socket, emptyDir: {medium: Memory}}
        - {name: penstock-data, emptyDir: {}}
