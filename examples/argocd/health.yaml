# Merge this into argocd-cm. Without it, Argo CD takes every Efface resource for healthy.
apiVersion: v1
kind: ConfigMap
metadata: {name: argocd-cm, namespace: argocd}
data:
  resource.customizations.health.efface.dev_RetentionPolicy: &health |
    local health = {status = "Progressing", message = "Waiting for Efface"}
    if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    for _, condition in ipairs(obj.status.conditions or {}) do
      if condition.type == "Stalled" and condition.status == "True" then
        return {status = "Degraded", message = condition.message}
      elseif condition.type == "Ready" then
        health = {status = condition.status == "True" and "Healthy" or "Progressing", message = condition.message}
      end
    end
    return health
  resource.customizations.health.efface.dev_ErasureRequest: *health
  resource.customizations.health.efface.dev_LegalHold: *health
  resource.customizations.health.efface.dev_DataTarget: *health
  resource.customizations.health.efface.dev_InactivityPolicy: *health
