{{- /* Roles to bind. No write is aggregated into `edit`, since every kind can destroy data or keep it. */ -}}
{{- $name := include "efface.name" . }}
{{- $read := list "get" "list" "watch" }}
{{- $write := concat $read (list "create" "update" "patch" "delete") }}
{{- $roles := dict
  "view" (dict "resources" (list "retentionpolicies" "datatargets" "inactivitypolicies") "verbs" $read)
  "policy-editor" (dict "resources" (list "retentionpolicies") "verbs" $write)
  "inactivity-editor" (dict "resources" (list "inactivitypolicies") "verbs" $write)
  "target-editor" (dict "resources" (list "datatargets") "verbs" $write)
  "request-editor" (dict "resources" (list "erasurerequests") "verbs" $write)
  "hold-editor" (dict "resources" (list "legalholds") "verbs" $write) }}
{{- range list "read" "write" "erase" "export" "audit" "retained" "hold" "import" }}
{{- $_ := set $roles . (dict "resources" (list "subjects") "verbs" (list .)) }}
{{- end }}
{{- range $role, $rule := $roles }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-{{ $role }}
  labels:
    {{- include "efface.labels" $ | nindent 4 }}
    {{- if eq $role "view" }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - apiGroups: [efface.dev]
    resources: {{ toJson $rule.resources }}
    verbs: {{ toJson $rule.verbs }}
{{- end }}
