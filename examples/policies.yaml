apiVersion: efface.dev/v1alpha1
kind: RetentionPolicy
metadata:
  name: fulfillment
spec:
  purpose: FULFILLMENT
  description: Delivering your orders
  retentionDays: 14
---
apiVersion: efface.dev/v1alpha1
kind: RetentionPolicy
metadata:
  name: marketing
spec:
  purpose: MARKETING
  description: Newsletters and offers
  retentionDays: 0
  expireAfter: 18mo
