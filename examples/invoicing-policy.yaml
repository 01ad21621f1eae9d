apiVersion: efface.dev/v1alpha1
kind: RetentionPolicy
metadata:
  name: invoicing
spec:
  purpose: INVOICING
  description: Invoices
  retentionDays: 0
  expireAfter: 11y
  minimumRetention:
    period: 10y
    legalBasis: Tax law
