# A cluster of three shards, moved by a sidecar for each, and a Job that switches them as one. Set
# the image, the addresses, the size of the volumes, and each `slots` from the source's CLUSTER SLOTS.
# The certificate must be for *.keyferry.default.svc, and ca.crt must have signed it.
#
#   kubectl create secret generic keyferry --from-file=source=source.password \
#     --from-file=target=target.password --from-file=token --from-file=ca.crt \
#     --from-file=tls.crt --from-file=tls.key
#   kubectl apply -f kubernetes.yaml
#   kubectl exec keyferry-0 -- keyferry status --config /etc/keyferry/commands.yaml
#   kubectl patch job keyferry-switch -p '{"spec":{"suspend":false}}'
#   kubectl exec keyferry-0 -- keyferry finish --config /etc/keyferry/commands.yaml --yes
#   kubectl exec keyferry-0 -- keyferry report --config /etc/keyferry/commands.yaml
#   kubectl delete -f kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: keyferry
data:
  keyferry-0.yaml: "slots: 0-5460"
  keyferry-1.yaml: "slots: 5461-10922"
  keyferry-2.yaml: "slots: 10923-16383"
  commands.yaml: |
    at:
      - keyferry-0.keyferry.default.svc:7379
      - keyferry-1.keyferry.default.svc:7379
      - keyferry-2.keyferry.default.svc:7379
    at-tls-ca: /run/secrets/keyferry/ca.crt
    control-token-file: /run/secrets/keyferry/token
    # Replace this with the command that points your clients at the new side.
    hook: echo "move the clients to $KEYFERRY_TARGET"
---
apiVersion: v1
kind: Service
metadata:
  name: keyferry
spec:
  clusterIP: None
  # Commands and metrics matter most while it is not in sync.
  publishNotReadyAddresses: true
  selector: {app: keyferry}
  ports:
    - {name: http, port: 9121}
    - {name: control, port: 7379}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keyferry
spec:
  serviceName: keyferry
  replicas: 3
  # No pod must wait for another to be in sync.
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
        - name: keyferry
          image: registry.example.com/keyferry:0.1.0
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          args:
            - migrate
            - old.example.com:6379
            - new.example.com:6379
            - --config=/etc/keyferry/$(POD).yaml
            - --dir=/data/$(POD)
            - --source-password-file=/run/secrets/keyferry/source
            - --target-password-file=/run/secrets/keyferry/target
            - --http=0.0.0.0:9121
            - --control=0.0.0.0:7379
            - --control-token-file=/run/secrets/keyferry/token
            - --control-tls-cert=/run/secrets/keyferry/tls.crt
            - --control-tls-key=/run/secrets/keyferry/tls.key
            # Kubernetes restarts a container that exits, and a folder that is done refuses to run.
            - --linger
          ports: [{containerPort: 9121}, {containerPort: 7379}]
          # Alive unless it has failed; ready while in sync. Lag never brings a restart.
          livenessProbe:
            httpGet: {path: /healthz, port: 9121}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: 9121}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/keyferry, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/keyferry, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: keyferry}
        - name: secrets
          secret: {secretName: keyferry, defaultMode: 0440}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # The shard's snapshot, and whatever the target may fall behind by.
          requests: {storage: 20Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: keyferry-switch
spec:
  suspend: true
  # A switch that is cut short is completed by the same command.
  backoffLimit: 3
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: wait
          image: &image registry.example.com/keyferry:0.1.0
          args: [status, --config=/etc/keyferry/commands.yaml, --wait=in-sync]
          volumeMounts: &mounts
            - {name: config, mountPath: /etc/keyferry, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/keyferry, readOnly: true}
        - name: verify
          image: *image
          args: [verify, --config=/etc/keyferry/commands.yaml]
          volumeMounts: *mounts
      containers:
        - name: switch
          image: *image
          args: [switch, --config=/etc/keyferry/commands.yaml, --yes]
          volumeMounts: *mounts
      volumes:
        - name: config
          configMap: {name: keyferry}
        - name: secrets
          secret: {secretName: keyferry, defaultMode: 0440}
