# Flux reads Efface's conditions as they are, so `wait` needs no health check of its own.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: efface, namespace: flux-system}
spec:
  interval: 1h
  url: https://git.example.com/platform/efface
  ref: {branch: main}
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: efface, namespace: flux-system}
spec:
  interval: 1h
  releaseName: efface
  targetNamespace: efface
  install: {createNamespace: true}
  chart:
    spec:
      chart: charts/efface
      sourceRef: {kind: GitRepository, name: efface}
  values:
    image: {repository: registry.example.com/efface}
    aws: {region: eu-west-1, roleArn: "arn:aws:iam::111122223333:role/efface"}
    rootKey: {kmsKeyId: "arn:aws:kms:eu-west-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab"}
    receipts: {s3Url: "s3://efface-receipts/receipts"}
---
# A team's policies, holds, targets and requests.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: shop-privacy, namespace: flux-system}
spec:
  interval: 10m
  retryInterval: 1m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./teams/shop/privacy
  targetNamespace: shop
  prune: true
  wait: true
