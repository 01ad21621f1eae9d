# Nobody is erased until the annotation is added. The policy's status says how many subjects are idle by then.
apiVersion: efface.dev/v1alpha1
kind: InactivityPolicy
metadata:
  name: dormant-accounts
  # annotations:
  #   efface.dev/confirm-shorter: 3y
spec:
  eraseAfter: 3y
  gracePeriod: 30d
