apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: efface, namespace: argocd}
spec:
  project: default
  destination: {server: "https://kubernetes.default.svc", namespace: efface}
  source:
    repoURL: https://git.example.com/platform/efface
    targetRevision: main
    path: charts/efface
    helm:
      valuesObject:
        image: {repository: registry.example.com/efface}
        aws: {region: eu-west-1, roleArn: "arn:aws:iam::111122223333:role/efface"}
        rootKey: {kmsKeyId: alias/efface}
        receipts: {s3Url: "s3://efface-receipts/receipts"}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
