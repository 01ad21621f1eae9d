apiVersion: efface.dev/v1alpha1
kind: LegalHold
metadata:
  name: dispute-17
spec:
  subjectId: sub_456
  purposes: [FULFILLMENT]
  reason: A chargeback is being contested
