{{- define "efface.name" -}}
{{- ternary .Release.Name (printf "%s-efface" .Release.Name) (contains "efface" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{- define "efface.selector" -}}
app.kubernetes.io/name: efface
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "efface.labels" -}}
{{ include "efface.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Takes the root context, and what follows the release's name. */}}
{{- define "efface.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "efface.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "efface.labels" $root | nindent 2 }}
{{- end -}}

{{/* The one pod of an embedded installation is called api, and is the controller too. */}}
{{- define "efface.components" -}}
{{- ternary "api" "api controller" .Values.embedded.enabled -}}
{{- end -}}

{{/* Empty if there is none. An upgrade from 0.1.0 with --reuse-values has no `ca` at all. */}}
{{- define "efface.caVolume" -}}
{{- $ca := .Values.ca | default dict -}}
{{- $items := list (dict "key" ($ca.key | default "ca.crt") "path" "ca.crt") -}}
{{- if and $ca.configMapName $ca.secretName }}{{ fail "set only one of ca.configMapName and ca.secretName" }}{{ end -}}
{{- with $ca.configMapName }}{{ dict "name" "ca" "configMap" (dict "name" . "items" $items) | toJson }}{{ end -}}
{{- with $ca.secretName }}{{ dict "name" "ca" "secret" (dict "secretName" . "items" $items) | toJson }}{{ end -}}
{{- end -}}

{{- define "efface.env" -}}
{{- $v := .Values -}}
{{- $env := dict
  "EFFACE_LISTEN" "[::]:8080"
  "EFFACE_METRICS_LISTEN" "[::]:9090"
  "EFFACE_DATA_DIR" "/data"
  "EFFACE_START_TIMEOUT" "5min"
  "EFFACE_LOG_FORMAT" "json"
  "EFFACE_LOG_LEVEL" $v.logLevel
  "EFFACE_LEASE" (include "efface.name" .)
  "EFFACE_LEDGER_HEAD" (printf "configmap:%s/%s-ledger" .Release.Namespace (include "efface.name" .))
  "EFFACE_NAMESPACES" (join "," $v.watchNamespaces)
  "EFFACE_RECEIPTS" $v.receipts.s3Url
  "EFFACE_DEFAULT_ERASURE_MODE" $v.erasure.defaultMode
  "EFFACE_ALLOWED_ERASURE_MODES" (join "," $v.erasure.allowedModes)
  "EFFACE_AUDIT_RETENTION" $v.auditRetention
  "EFFACE_REQUEST_RETENTION" $v.requestRetention
  "EFFACE_PHONE_REGION" $v.phoneRegion
  "EFFACE_ORGANISATION" $v.organisation
  "EFFACE_PRIVACY_CONTACT" $v.privacyContact
  "EFFACE_TIMESTAMP_URL" $v.timestampUrl
  "EFFACE_SWEEP_INTERVAL" $v.sweepInterval
  "EFFACE_SCAN_SEGMENTS" (ternary "" (toString (int64 $v.scanSegments)) (empty $v.scanSegments))
  "EFFACE_VERIFY_RATE" (ternary "" (toString (int64 $v.verifyRate)) (empty $v.verifyRate))
  "EFFACE_EXPIRY_RATE" (ternary "" (toString (int64 $v.expiryRate)) (empty $v.expiryRate))
  "EFFACE_RECHECK_INTERVAL" $v.recheckInterval
  "EFFACE_SETTLE_TIME" $v.settleTime
  "EFFACE_CA_FILE" (ternary "" "/etc/efface/ca/ca.crt" (empty (include "efface.caVolume" .)))
  "EFFACE_PUBLIC_URL" $v.publicUrl
  "EFFACE_CONSOLE" (toString $v.console.enabled)
  "EFFACE_ALLOW_TARGET_HOST" (join "," $v.targets.allowedHosts)
  "EFFACE_ALLOW_TARGET_ROLE" (join "," $v.targets.allowedRoles)
  "AWS_REGION" $v.aws.region -}}
{{- if not $v.embedded.enabled -}}
{{- $_ := set $env "EFFACE_TABLE_PREFIX" (required "aws.tablePrefix must not be empty" $v.aws.tablePrefix) -}}
{{- $_ := set $env "EFFACE_CREATE_TABLES" (toString $v.aws.createTables) -}}
{{- $_ := set $env "EFFACE_EPHEMERAL_DATA_DIR" (ternary "true" "" (empty $v.receipts.existingClaim)) -}}
{{- $_ := set $env "EFFACE_KMS_KEY_ID" $v.rootKey.kmsKeyId -}}
{{- $_ := set $env "EFFACE_ROOT_KEY_FILE" (ternary "/etc/efface/root-key/root-key" "" (empty $v.rootKey.kmsKeyId)) -}}
{{- end -}}
{{- if $v.oidc.issuer -}}
{{- $env = merge $env (dict "EFFACE_OIDC_ISSUER" $v.oidc.issuer "EFFACE_OIDC_AUDIENCE" $v.oidc.audience "EFFACE_OIDC_SCOPE" $v.oidc.scope
  "EFFACE_OIDC_CLIENT_ID" $v.oidc.clientId "EFFACE_OIDC_MFA_CLAIM" $v.oidc.mfaClaim
  "EFFACE_OIDC_REQUEST_SCOPES" (join "," $v.oidc.requestScopes) "EFFACE_OIDC_PERMISSIONS_CLAIM" $v.oidc.permissionsClaim
  "EFFACE_OIDC_ACTOR_CLAIM" $v.oidc.actorClaim) -}}
{{- end -}}
{{- range $v.env }}{{ $_ := unset $env .name }}{{ end -}}
{{- range $name, $value := $env }}
{{- if $value }}
- name: {{ $name }}
  value: {{ $value | quote }}
{{- end }}
{{- end }}
{{- with $v.env }}
{{ toYaml . }}
{{- end }}
{{- end -}}
