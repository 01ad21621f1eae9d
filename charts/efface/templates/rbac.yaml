{{- /* What Efface itself may do. */ -}}
{{- $name := include "efface.name" . }}
{{- range $component := include "efface.components" . | splitList " " }}
{{- $controls := or $.Values.embedded.enabled (eq $component "controller") }}
{{- $account := printf "%s-%s" $name $component }}
{{- $kinds := list "retentionpolicies" "erasurerequests" "legalholds" "datatargets" "inactivitypolicies" }}
{{- $events := dict "apiGroups" (list "events.k8s.io") "resources" (list "events") "verbs" (list "create" "patch") }}

{{- /* In its own namespace. The ConfigMap is no part of the release, since it must outlive it. */ -}}
{{- $own := list (dict "apiGroups" (list "") "resources" (list "configmaps") "resourceNames" (list (print $name "-ledger")) "verbs" (list "get" "create" "patch")) }}
{{- $cluster := list }}
{{- $served := list }}
{{- if eq $component "api" }}
{{- $cluster = append $cluster (dict "apiGroups" (list "authentication.k8s.io") "resources" (list "tokenreviews") "verbs" (list "create")) }}
{{- $cluster = append $cluster (dict "apiGroups" (list "authorization.k8s.io") "resources" (list "subjectaccessreviews") "verbs" (list "create")) }}
{{- end }}
{{- if $controls }}
{{- $crds := list }}
{{- $statuses := list }}
{{- range $kinds }}
{{- $crds = append $crds (print . ".efface.dev") }}
{{- $statuses = append $statuses (print . "/status") }}
{{- end }}
{{- $own = append $own (dict "apiGroups" (list "coordination.k8s.io") "resources" (list "leases") "verbs" (list "create")) }}
{{- $own = append $own (dict "apiGroups" (list "coordination.k8s.io") "resources" (list "leases") "resourceNames" (list $name) "verbs" (list "get" "update")) }}
{{- $own = append $own $events }}
{{- $cluster = append $cluster (dict "apiGroups" (list "apiextensions.k8s.io") "resources" (list "customresourcedefinitions") "resourceNames" $crds "verbs" (list "get")) }}
{{- $served = append $served (dict "apiGroups" (list "efface.dev") "resources" $kinds "verbs" (list "list" "watch")) }}
{{- $served = append $served (dict "apiGroups" (list "efface.dev") "resources" $statuses "verbs" (list "update")) }}
{{- $served = append $served $events }}
{{- end }}
{{- if $.Values.targets.allowedHosts }}
{{- $secrets := dict "apiGroups" (list "") "resources" (list "secrets") "verbs" (list "get") }}
{{- with $.Values.targets.secretNames }}{{ $_ := set $secrets "resourceNames" . }}{{ end }}
{{- $served = append $served $secrets }}
{{- end }}

{{- $grants := list (dict "name" $account "namespace" $.Release.Namespace "rules" $own) }}
{{- range $.Values.watchNamespaces }}
{{- $grants = append $grants (dict "name" (print $account "-served") "namespace" . "rules" $served) }}
{{- else }}
{{- $cluster = concat $cluster $served }}
{{- end }}
{{- $grants = append $grants (dict "name" $account "rules" $cluster) }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "efface.metadata" (list $ (print "-" $component)) | nindent 2 }}
  {{- with $.Values.aws.roleArn }}
  annotations:
    eks.amazonaws.com/role-arn: {{ quote . }}
  {{- end }}
{{- range $grant := $grants }}
{{- $role := ternary "Role" "ClusterRole" (hasKey $grant "namespace") }}
{{- $metadata := omit $grant "rules" | merge (dict "labels" (include "efface.labels" $ | fromYaml)) }}
{{- if $grant.rules }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- toYaml $grant.rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $role }}, name: {{ $grant.name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $account }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
{{- end }}
{{- end }}
