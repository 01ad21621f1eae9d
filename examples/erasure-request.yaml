apiVersion: efface.dev/v1alpha1
kind: ErasureRequest
metadata:
  # Name it after the ticket, and not after the person.
  name: ticket-4711
spec:
  subjectId: sub_123
  reason: UserRequest
