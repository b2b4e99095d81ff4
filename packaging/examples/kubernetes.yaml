# A cluster of three shards, moved by a sidecar for each. They share one pod and one volume, because
# a joint cutover reaches each through the socket in its data folder. Set the image, the addresses,
# the size of the volume, and each --slots from the source's CLUSTER SLOTS.
#
#   kubectl create secret generic keyferry --from-file=source=source.password \
#     --from-file=target=target.password
#   kubectl apply -f kubernetes.yaml
#   all='--dir /data/shard-0 --dir /data/shard-1 --dir /data/shard-2'
#   kubectl exec keyferry-0 -c shard-0 -- keyferry status $all --wait in-sync
#   kubectl exec keyferry-0 -c shard-0 -- keyferry verify $all
#   kubectl exec keyferry-0 -c shard-0 -- keyferry cutover $all --yes
#   kubectl delete -f kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: keyferry
data:
  keyferry.yaml: |
    source: old.example.com:6379
    target: new.example.com:6379
    source-password-file: /run/secrets/keyferry/source
    target-password-file: /run/secrets/keyferry/target
    # Kubernetes restarts a container that exits, and a folder that is cut over refuses to run.
    linger: true
---
apiVersion: v1
kind: Service
metadata:
  name: keyferry
spec:
  clusterIP: None
  # Metrics matter most while it is not in sync.
  publishNotReadyAddresses: true
  selector: {app: keyferry}
  ports:
    - {name: shard-0, port: 9121}
    - {name: shard-1, port: 9122}
    - {name: shard-2, port: 9123}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keyferry
spec:
  serviceName: keyferry
  replicas: 1
  # An update must not wait for the pod to be in sync.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: keyferry}
  template:
    metadata:
      labels: {app: keyferry}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # A clean stop releases held deadlines on the target.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: shard-0
          image: &image registry.example.com/keyferry:0.1.0
          args:
            - migrate
            - --config=/etc/keyferry/keyferry.yaml
            - --slots=0-5460
            - --dir=/data/shard-0
            - --http=0.0.0.0:9121
          ports: [{containerPort: 9121}]
          # Alive unless it has failed; ready while in sync. Lag never brings a restart.
          livenessProbe:
            httpGet: {path: /healthz, port: 9121}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: 9121}
            timeoutSeconds: 5
          resources: &resources
            requests: {cpu: 500m, memory: 128Mi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/keyferry, readOnly: true}
            - {name: passwords, mountPath: /run/secrets/keyferry, readOnly: true}
            - {name: tmp, mountPath: /tmp}
        - name: shard-1
          image: *image
          args:
            - migrate
            - --config=/etc/keyferry/keyferry.yaml
            - --slots=5461-10922
            - --dir=/data/shard-1
            - --http=0.0.0.0:9122
          ports: [{containerPort: 9122}]
          livenessProbe:
            httpGet: {path: /healthz, port: 9122}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: 9122}
            timeoutSeconds: 5
          resources: *resources
          securityContext: *confined
          volumeMounts: *mounts
        - name: shard-2
          image: *image
          args:
            - migrate
            - --config=/etc/keyferry/keyferry.yaml
            - --slots=10923-16383
            - --dir=/data/shard-2
            - --http=0.0.0.0:9123
          ports: [{containerPort: 9123}]
          livenessProbe:
            httpGet: {path: /healthz, port: 9123}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: 9123}
            timeoutSeconds: 5
          resources: *resources
          securityContext: *confined
          volumeMounts: *mounts
      volumes:
        - name: config
          configMap: {name: keyferry}
        - name: passwords
          secret: {secretName: keyferry, defaultMode: 0440}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # The snapshots of all shards, and whatever the target may fall behind by.
          requests: {storage: 50Gi}
