# Two gateways in front of a Service named "app", on a Redis that you run. Build the Dockerfile,
# name your image below, point an Ingress at the edo-gateway Service, and make the Secret:
#   kubectl create secret generic edo-gateway --from-literal=secrets="$(openssl rand -hex 32)" \
#     --from-literal=client-secret=... --from-literal=store-url=redis://:PASSWORD@redis:6379/0

apiVersion: v1
kind: ConfigMap
metadata:
  name: edo-gateway
data:
  gateway.toml: |
    listen = "0.0.0.0:8080"
    public_url = "https://app.example.org"
    secrets_file = "secrets/secrets"
    # The addresses of your ingress controller, and no more.
    trusted_proxies = []

    [store]
    url_file = "secrets/store-url"

    [admin]
    listen = "0.0.0.0:8081"

    [[providers]]
    name = "main"
    issuer = "https://idp.example.org"
    client_id = "edo-gateway"
    client_secret_file = "secrets/client-secret"

    [[routes]]
    path = "/"
    upstream = "http://app:9000"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: edo-gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app: edo-gateway }
  strategy:
    rollingUpdate: { maxUnavailable: 0 }
  template:
    metadata:
      labels: { app: edo-gateway }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: gateway
          image: registry.example.org/edo-gateway:0.2.0
          args: [serve, --config, /etc/edo-gateway/gateway.toml]
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 8081 }
          livenessProbe:
            httpGet: { path: /_edo/healthz, port: http }
          # A new pod gets traffic once it has reached the store. After that it stays in service:
          # when the store is down, it is down for all pods, and they can still serve public
          # routes and a clear 503.
          startupProbe:
            httpGet: { path: /_edo/readyz, port: http }
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: { path: /_edo/healthz, port: http }
          lifecycle:
            # Lets the Service stop sending connections before the port closes.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 768Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/edo-gateway, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: settings
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: { name: edo-gateway }
              - secret:
                  name: edo-gateway
                  items:
                    - { key: secrets, path: secrets/secrets }
                    - { key: client-secret, path: secrets/client-secret }
                    - { key: store-url, path: secrets/store-url }
        - name: tmp
          emptyDir: { medium: Memory }
---
apiVersion: v1
kind: Service
metadata:
  name: edo-gateway
spec:
  selector: { app: edo-gateway }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: edo-gateway
spec:
  minAvailable: 1
  selector:
    matchLabels: { app: edo-gateway }
---
# X-Edo-User can be trusted only while nothing but the gateway reaches the app.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: app-only-through-edo-gateway
spec:
  podSelector:
    matchLabels: { app: app }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: edo-gateway }
