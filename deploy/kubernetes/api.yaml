# Answers callers, and makes the first attempt at each order.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rewards-gateway-api
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: rewards-gateway, app.kubernetes.io/component: api}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rewards-gateway, app.kubernetes.io/component: api}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # Above the longest drain: a send that is cut short leaves its order unconfirmed.
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: rewards-gateway, app.kubernetes.io/component: api}
      containers:
        - name: gateway
          image: rewards-gateway
          args: [serve, --config, /etc/rewards-gateway/gateway.toml, --role, api]
          envFrom:
            - secretRef: {name: rewards-gateway}
          env:
            # Add OTEL_EXPORTER_OTLP_ENDPOINT to turn tracing on.
            - {name: OTEL_TRACES_SAMPLER, value: parentbased_traceidratio}
            - {name: OTEL_TRACES_SAMPLER_ARG, value: "0.01"}
          ports:
            - {name: http, containerPort: 8080}
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 4
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/rewards-gateway, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: rewards-gateway}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rewards-gateway-api
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: rewards-gateway, app.kubernetes.io/component: api}
---
apiVersion: v1
kind: Service
metadata:
  name: rewards-gateway
spec:
  selector: {app.kubernetes.io/name: rewards-gateway, app.kubernetes.io/component: api}
  ports:
    - {name: http, port: 80, targetPort: http}
