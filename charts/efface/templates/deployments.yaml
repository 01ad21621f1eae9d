{{- $name := include "efface.name" . }}
{{- $embedded := .Values.embedded.enabled }}
{{- range $component := include "efface.components" . | splitList " " }}
{{- $own := get $.Values $component }}
{{- $api := eq $component "api" }}
{{- with $ }}
{{- $secrets := dict }}
{{- if not (or $embedded .Values.rootKey.kmsKeyId) }}
{{- $_ := set $secrets "root-key" (required "set rootKey.kmsKeyId or rootKey.secretName" .Values.rootKey.secretName) }}
{{- end }}
{{- if and $api .Values.apiKeys.secretName }}{{ $_ := set $secrets "api-keys" .Values.apiKeys.secretName }}{{ end }}
{{- if and $api .Values.tls.secretName }}{{ $_ := set $secrets "tls" .Values.tls.secretName }}{{ end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "efface.metadata" (list . (print "-" $component)) | nindent 2 }}
spec:
  {{- if $embedded }}
  replicas: 1
  strategy: {type: Recreate}
  {{- else if not (and $api .Values.api.autoscaling.enabled) }}
  replicas: {{ $own.replicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "efface.selector" . | nindent 6 }}
      app.kubernetes.io/component: {{ $component }}
  template:
    metadata:
      labels:
        {{- include "efface.labels" . | nindent 8 }}
        app.kubernetes.io/component: {{ $component }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}-{{ $component }}
      # A Service's variables would start with EFFACE_, as the settings do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
        {{- with .Values.podSecurityContext }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- range $field, $value := pick .Values "priorityClassName" "nodeSelector" "tolerations" "affinity" | merge (dict "imagePullSecrets" .Values.image.pullSecrets) }}
      {{- if $value }}
      {{ $field }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "efface.selector" . | nindent 14 }}
              app.kubernetes.io/component: {{ $component }}
      containers:
        - name: efface
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: {{ ternary (list "dev" "--kubernetes") (list "serve" "--only" $component) $embedded | toJson }}
          env:
            {{- include "efface.env" . | trim | nindent 12 }}
            {{- if hasKey $secrets "api-keys" }}
            - {name: EFFACE_API_KEYS_FILE, value: /etc/efface/api-keys/api-keys.yaml}
            {{- end }}
            {{- if hasKey $secrets "tls" }}
            - {name: EFFACE_TLS_CERT_FILE, value: /etc/efface/tls/tls.crt}
            - {name: EFFACE_TLS_KEY_FILE, value: /etc/efface/tls/tls.key}
            {{- end }}
          {{- with .Values.envFrom }}
          envFrom: {{ toJson . }}
          {{- end }}
          ports:
            {{- if $api }}
            - {name: api, containerPort: 8080}
            {{- end }}
            - {name: metrics, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 180
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          # A pod on restored tables is ready though it answers 503, so that it replaces one on the old tables.
          readinessProbe:
            httpGet: {path: "/readyz?halted=ok", port: metrics}
            timeoutSeconds: 5
          {{- if and $api (semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version) }}
          # It goes on serving until it has been taken out of the Service.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- end }}
          resources: {{ toJson $own.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            {{- if $embedded }}
            - {name: tmp, mountPath: /tmp}
            {{- end }}
            {{- if include "efface.caVolume" . }}
            - {name: ca, mountPath: /etc/efface/ca, readOnly: true}
            {{- end }}
            {{- range $volume, $_ := $secrets }}
            - {name: {{ $volume }}, mountPath: /etc/efface/{{ $volume }}, readOnly: true}
            {{- end }}
      volumes:
        - name: data
          {{- with ternary $name .Values.receipts.existingClaim $embedded }}
          persistentVolumeClaim: {claimName: {{ quote . }}}
          {{- else }}
          emptyDir: {}
          {{- end }}
        {{- if $embedded }}
        - {name: tmp, emptyDir: {}}
        {{- end }}
        {{- with include "efface.caVolume" . }}
        - {{ . }}
        {{- end }}
        {{- range $volume, $secret := $secrets }}
        - name: {{ $volume }}
          secret: {secretName: {{ quote $secret }}, defaultMode: 0440}
        {{- end }}
{{- end }}
{{- end }}
{{- if $embedded }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "efface.metadata" (list . "") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.embedded.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ quote .Values.embedded.size }}}
{{- end }}
