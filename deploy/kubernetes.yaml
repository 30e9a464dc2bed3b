# One pod with nginx, oncegate and your application. For Kubernetes 1.29 or later.
# Change the two images and the store, and then:
#
#   kubectl create secret generic oncegate --from-file=secret=./django-secret-key
#   kubectl create configmap gateway --from-file=default.conf=deploy/nginx.conf
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: guarded
spec:
  replicas: 2
  selector:
    matchLabels: {app: guarded}
  template:
    metadata:
      labels: {app: guarded}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9181"}
    spec:
      enableServiceLinks: false
      initContainers:
        # A sidecar: it starts before the gateway, and stops after it.
        - name: oncegate
          image: oncegate
          restartPolicy: Always
          env:
            - {name: ONCEGATE_SECRET_FILE, value: /run/secrets/oncegate/secret}
            - {name: ONCEGATE_SALT, value: reset}
            - {name: ONCEGATE_STORE, value: "redis://redis:6379/0"}
            - {name: ONCEGATE_LISTEN, value: "127.0.0.1:9180"}
            - {name: ONCEGATE_METRICS_LISTEN, value: "0.0.0.0:9181"}
            # state_dir goes with the pod, so it cannot tell a new Redis from an emptied one.
            - {name: ONCEGATE_TRUST_EMPTY_STORE, value: "false"}
          ports:
            - {name: metrics, containerPort: 9181}
          # By command, since the kubelet cannot reach loopback.
          livenessProbe:
            exec: {command: [/oncegate, healthcheck]}
            timeoutSeconds: 5
          # While the store is down this takes the whole pod out of its Service. Remove it if you set paths, so that unguarded pages go on working.
          readinessProbe:
            exec: {command: [/oncegate, healthcheck, --ready]}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: secret, mountPath: /run/secrets/oncegate, readOnly: true}
            - {name: state, mountPath: /var/lib/oncegate}
        # It starts before the gateway and stops after it too, so that no link is spent on its way to a closed port.
        # It must listen on 127.0.0.1:8000 only, or other pods can go round the gateway.
        - name: application
          image: your-application
          restartPolicy: Always
      containers:
        - name: gateway
          image: nginx:1.28
          ports:
            - {name: web, containerPort: 8080}
          # The pod gets requests only while the application and nginx both listen.
          readinessProbe:
            exec: {command: [bash, -c, ": </dev/tcp/127.0.0.1/8000 && : </dev/tcp/127.0.0.1/8080"]}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 1
          # Requests keep coming for a moment after the pod is told to stop.
          lifecycle:
            preStop: {exec: {command: [sleep, "5"]}}
          volumeMounts:
            - {name: gateway, mountPath: /etc/nginx/conf.d, readOnly: true}
      volumes:
        - {name: secret, secret: {secretName: oncegate}}
        - {name: gateway, configMap: {name: gateway}}
        - {name: state, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: guarded
spec:
  selector: {app: guarded}
  ports:
    - {port: 80, targetPort: web}
