# Needs an image that the cluster can pull, and the secret ringlb-admin. See docs/containers.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: ringlb
data:
  ringlb.json: |
    {
      "listeners": [{"address": ":8080"}],
      "admin": {"address": ":9280", "token_file": "${RINGLB_TOKEN_FILE}"},
      "access_log": "-",
      "timeouts": {"shutdown_delay": "10s", "shutdown": "30s"},
      "pools": {
        "default": {
          "key": [],
          "affinity_cookie": true,
          "via": false,
          "health": {"path": "/"},
          "upstreams": [{
            "name": "app",
            "address": "app.${POD_NAMESPACE}.svc.${CLUSTER_DOMAIN:-cluster.local}:80",
            "dns": "a"
          }]
        }
      }
    }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringlb
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {app: ringlb}
  template:
    metadata:
      labels: {app: ringlb}
    spec:
      terminationGracePeriodSeconds: 45  # more than shutdown_delay and shutdown together
      automountServiceAccountToken: false
      enableServiceLinks: false  # or each service's name becomes variables, such as APP_PORT
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: ringlb
          image: registry.example.com/ringlb:0.2.0
          env:
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: RINGLB_TOKEN_FILE  # ringlb ctl reads it too
              value: /run/secrets/ringlb/token
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9280}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:  # it outlasts a whole stop, in which /healthz fails
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {cpu: "2", memory: 512Mi}  # two workers
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/ringlb, readOnly: true}
            - {name: token, mountPath: /run/secrets/ringlb, readOnly: true}
            - {name: state, mountPath: /var/lib/ringlb}
      volumes:
        - {name: config, configMap: {name: ringlb}}
        - {name: token, secret: {secretName: ringlb-admin, defaultMode: 0440}}
        - {name: state, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: ringlb
spec:
  selector: {app: ringlb}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringlb
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: ringlb}
